"""All that is special to spatial lag models: their assembly, likelihood, predictions and impacts."""
