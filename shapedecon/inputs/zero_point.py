"""The magnitude of a source whose pixels sum to 1."""

import math
import re
from collections.abc import Sequence

import numpy as np

from shapedecon.fits.header import Header
from shapedecon.inputs.wcs import Wcs

_CARDS = ("MAGZERO", "MAGZPT", "MAGZP", "MAG_ZP", "PHOTZP", "ZEROPT", "ZEROPNT", "ZPAB", "ZP_AB", "ZPT", "ZP")
_AB_OF_A_JANSKY = 8.9
_AB_OF_A_NANOMAGGY = 22.5
_NANOMAGGY = re.compile(r"(nanomagg(y|ie)s?|nmgy)(/pix(el)?)?", re.IGNORECASE)


def read_zero_point(headers: Sequence[Header], wcs: Wcs | None, shape: tuple[int, ...]) -> float | None:
    """From the first of the headers that has a usual card, or a physical unit in BUNIT."""
    for header in headers:
        for card in _CARDS:
            # Pipelines write 0, or text, where the calibration failed.
            if value := _number(header, card):
                return value
        if (flux := _number(header, "FLUXMAG0")) > 0:
            return 2.5 * math.log10(flux)
        if (by_unit := _from_unit(header, wcs, shape)) is not None:
            return by_unit
    return None


def _number(header: Header, card: str) -> float:
    value = header.get(card)
    return float(value) if type(value) in (int, float) and math.isfinite(value) else 0.0  # type: ignore[arg-type]


def _from_unit(header: Header, wcs: Wcs | None, shape: tuple[int, ...]) -> float | None:
    text = header.text("BUNIT").replace(" ", "")
    if _NANOMAGGY.fullmatch(text):
        return _AB_OF_A_NANOMAGGY
    if "Jy" not in text:
        return None
    from astropy import units

    unit = units.Unit(re.sub("/pix(el)?$", "", header.text("BUNIT")), parse_strict="silent")
    if unit.is_equivalent(units.Jy / units.sr):
        area = _number(header, "PIXAR_SR") * units.sr
        if not area > 0 and wcs is not None:
            jacobian = wcs.jacobians(np.array([(shape[1] + 1) / 2]), np.array([(shape[0] + 1) / 2]))[0]
            area = abs(np.linalg.det(jacobian)) * units.arcsec**2
        if not area > 0:
            return None
        return _AB_OF_A_JANSKY - 2.5 * math.log10((area * unit).to_value(units.Jy))
    return _AB_OF_A_JANSKY - 2.5 * math.log10(unit.to(units.Jy)) if unit.is_equivalent(units.Jy) else None
