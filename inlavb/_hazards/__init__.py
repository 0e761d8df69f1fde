"""All that is special to survival models: risk sets, baselines, follow-up and curves."""
