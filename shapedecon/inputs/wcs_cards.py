"""A header made ready for astropy's WCS, which takes a default in silence for a card that it cannot use.

Cards that the WCS needs are checked, those that contradict it or harm wcslib are removed, and the rest pass.
"""

import re
from typing import Any

from shapedecon.errors import InputError
from shapedecon.fits.header import Header
from shapedecon.inputs.units import unit_factor

_NUMBER_CARDS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)([12]_[12]|00[12]00[12])|PV[12]_[0-9]{1,2}|L(ON|AT)POLE"
    r"|(A|B|AP|BP)_(ORDER|[0-9]_[0-9])"
)
_CD = r"CD([12]_[12]|00[12]00[12])"
_OTHER_MATRICES = r"PC([0-9]_[0-9]|00[0-9]00[0-9])|(CDELT|CROTA)[12]"
_SIP = r"(A|B|AP|BP)_(ORDER|DMAX|[0-9]+_[0-9]+)"
_TABLE_LIMITS = r"(CP|D2IM)ERR[12]?"  # astropy uses them only to skip small tables
_TABLES = r"(CPDIS|D2IMDIS)[12]|(DP|D2IM)[12]\..*|AXISCORR"
# wcslib sizes its arrays by the first, and prefers the older solutions of the DSS and IRAF to the standard
# cards. It crashes if these are malformed or incomplete.
_AXIS_COUNTS = r"NAXIS[0-9]*|WCSAXES[A-Z]?|WCSDIM"
_OLDER_SOLUTIONS = r"PLT(RA|DEC).*|CNPIX[12]|[XY]PIXELSZ|(AMD[XY]|PPO)[0-9]+|WAT[0-9]_[0-9]+"
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")


def wcs_cards(header: Header) -> Any:
    """An astropy header that defines the WCS of `header` in one way only."""
    cards = header.to_astropy()
    _remove(cards, f"{_AXIS_COUNTS}|{_OLDER_SOLUTIONS}|{_TABLE_LIMITS}")
    axes = [header.text(f"CTYPE{axis}").upper() for axis in (1, 2)]
    # SCAMP and SExtractor add CD to a header and leave its older matrix there, which wcslib would prefer.
    if any(header.number(name) for name in header if re.fullmatch(_CD, name)):
        _remove(cards, _OTHER_MATRICES)
    else:
        _remove(cards, _CD)
    _remove(cards, r"PV[12]_[0-9]+" if axes[0].endswith("TAN-SIP") else "" if "-SIP" in axes[0] else _SIP)
    # SCAMP long wrote its polynomial under the name TAN.
    if axes[0].endswith("-TAN") and any(name.startswith("PV2_") for name in cards):
        axes = [axis[:5] + "TPV" for axis in axes]
    for name in [*filter(_NUMBER_CARDS.fullmatch, cards), "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]:
        cards[name] = header.integer(name, high=9) if name.endswith("_ORDER") else header.number(name)
    for axis in (1, 2):
        _check_scale(header, cards, axis)
        _to_degrees(header, cards, axis)
        cards[f"CTYPE{axis}"] = axes[axis - 1]
    # A card without a value makes wcslib skip the next one.
    for name in [name for name, value in cards.items() if value is None]:
        del cards[name]
    return cards


def needs_tables(cards: Any) -> bool:
    """Whether the WCS has distortions in look-up tables, which are other HDUs of its file."""
    kinds = (cards.get(f"{name}{axis}") for name in ("CPDIS", "D2IMDIS") for axis in (1, 2))
    return "AXISCORR" in cards or any(str(kind).lower() == "lookup" for kind in kinds)


def drop_tables(cards: Any) -> None:
    _remove(cards, _TABLES)


def reference_system(header: Header) -> tuple[str, float | None]:
    """RADESYS and EQUINOX, or their older names, with the defaults of the FITS standard."""
    system = (header.text("RADESYS") or header.text("RADECSYS")).upper()
    if system == "ICRS":
        return system, None
    name = "EQUINOX" if header.text("EQUINOX") else "EPOCH"
    try:
        # Some write J2000, and some 0 for an equinox that they do not know.
        equinox = float(header.text(name).upper().lstrip("BJ") or 0) or None
    except ValueError:
        equinox = None if name == "EPOCH" else -1
    if equinox and not 1000 < equinox < 3000:
        if name == "EQUINOX":
            raise header.damaged(name, "a year")
        equinox = None  # EPOCH often holds the date of the observation instead
    if system not in _SYSTEMS:
        system = "ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5"
    return system, equinox


def _remove(cards: Any, pattern: str) -> None:
    for name in [name for name in cards if name and re.fullmatch(pattern, name)]:
        del cards[name]


def _check_scale(header: Header, cards: Any, axis: int) -> None:
    """A matrix whose zeros are left out still has a term in each row; wcslib would take 1 degree a pixel."""
    row = rf"(CD|PC)({axis}_[12]|00{axis}00[12])|CDELT{axis}"
    if not any(cards[name] for name in cards if re.fullmatch(row, name)):
        raise header.damaged(f"CD{axis}_{axis}", "a pixel scale")


def _to_degrees(header: Header, cards: Any, axis: int) -> None:
    unit = header.text(f"CUNIT{axis}")
    factor = unit_factor(unit, "deg")
    if factor is None:
        raise InputError(header.source, f"header card CUNIT{axis} is {unit!r}, not a unit of angle", "")
    cards[f"CUNIT{axis}"] = "deg"
    if not any(re.fullmatch(_CD, name) for name in cards):
        cards.setdefault(f"CDELT{axis}", 1.0)
    for name in list(cards):
        if re.fullmatch(rf"(CRVAL|CDELT){axis}|CD({axis}_[12]|00{axis}00[12])", name):
            cards[name] *= factor
