"""What a symbol's stored states depend on."""

from functools import cache

import msgspec

from mtdg_stream.config import Labelling, nanoseconds, parse_hours


@cache
def rules_of(labelling: Labelling) -> str:
    """As JSON, with one spelling for each value."""
    spans = parse_hours(labelling.hours) if labelling.hours else []
    hours = ",".join("-".join(f"{t // 3600:02}:{t // 60 % 60:02}:{t % 60:02}" for t in span) for span in spans)
    rules = {
        "hours": hours or None,
        "tz": labelling.tz or "UTC",
        "price_change": labelling.rule,
        "merge_window": f"{nanoseconds(labelling.merge_window)}ns",
        "tick_rule": labelling.tick_rule,
        "calendar": labelling.calendar,
    }
    return msgspec.json.encode(rules).decode()


def difference(stored: str, labelling: Labelling) -> str:
    """The stored rules that the settings would change. Empty if there are none."""
    old, new = (msgspec.json.decode(text, type=dict[str, object]) for text in (stored, rules_of(labelling)))
    return ", ".join(f"{key} = {old.get(key)} (not {value})" for key, value in new.items() if old.get(key) != value)
