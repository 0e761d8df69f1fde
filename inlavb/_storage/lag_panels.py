"""Release 0.1.0 stored a lag term without its period. The formula's own text, which is stored too, still names it."""

from typing import Any

from inlavb._formula.parse import as_column, parse

_LAG_MODELS = ("sar", "sem", "sac", "mess", "mess_error", "mess11")


def restore_periods(entry: dict[str, Any]) -> None:
    """Mend the description of one formula."""
    for place, term in enumerate(entry["terms"]):
        model = term["options"].get("model")
        if term["by_row"] or not isinstance(model, str) or model not in _LAG_MODELS:
            continue
        for written in parse(entry["text"], entry["data"].columns).terms[place : place + 1]:
            for role in ("group", "replicate"):
                if written.options.get(role, "None") != "None":
                    term["by_row"] = {"replicate": as_column(written.options[role])}
