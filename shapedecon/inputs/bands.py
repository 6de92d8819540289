"""The name of an exposure's band."""

import re
from collections.abc import Iterable

from shapedecon.fits.header import Header

_CARDS = ("FILTER", "BAND", "FILTNAM", "FILTER1", "FILTER2")
_NO_FILTER = re.compile("CLEAR.*|NONE|OPEN|N/A|UNKNOWN")


def stated_band(headers: Iterable[Header]) -> str:
    """The first word of a usual card, as DECam's `r DECam SDSS c0002`; empty if there is none."""
    words = (word.upper() for header in headers for card in _CARDS for word in header.text(card).split()[:1])
    return next((word for word in words if not _NO_FILTER.fullmatch(word)), "")


def column_name(band: str) -> str:
    """As it stands in the names of columns."""
    return re.sub("[^A-Z0-9]", "_", band.strip().upper())[:24]
