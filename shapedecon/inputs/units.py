"""The units of header cards and table columns, as people spell them, converted by astropy."""

import re
from functools import lru_cache
from typing import Any

_WORDS = {
    "degrees": "deg",
    "radians": "rad",
    "arcsecs": "arcsec",
    "arcseconds": "arcsec",
    "arcminutes": "arcmin",
    "hours": "h",
    "hrs": "h",
    "pixel": "pix",
    "pixels": "pix",
    "px": "pix",
}


def _respelled(text: str) -> str:
    """Without brackets, a remark in them, or a word that changes nothing."""
    text = re.sub(r"(?i)\(\s*[a-z]+[0-9.]*\s*\)$|^decimal |[ _]?\bJ2000\b", "", text.strip()) or text
    return re.sub("[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text.strip("[]() "))


@lru_cache(maxsize=64)
def parse_unit(text: str) -> Any:
    """An astropy unit, or None if the text names none."""
    from astropy import units

    text = _respelled(text)
    # In capitals, H would be a henry and MAS unknown.
    for spelling in (text.lower(), text) if text.isupper() else (text, text.lower()):
        unit = units.Unit(spelling, parse_strict="silent")
        if not isinstance(unit, units.UnrecognizedUnit):
            return unit
    return None


def unit_factor(text: str, target: str) -> float | None:
    """How many of `target` make the unit in `text`: 1 without a unit, and None if it is of another kind."""
    if _respelled(text).lower() in ("", "-", "none", target):
        return 1.0
    from astropy import units

    unit = parse_unit(text)
    if unit == units.hour:
        unit = units.hourangle
    return float(unit.to(target)) if unit is not None and unit.is_equivalent(target) else None
