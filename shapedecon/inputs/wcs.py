"""World coordinates: sky positions, and Jacobians in arcseconds with u to the west and v to the north.

Pixel positions are 1-based. Every step works point by point, so a value does not depend on its batch.
"""

import re
import warnings
from os import PathLike
from typing import Any

import numpy as np

from shapedecon.config.text import read_text
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile, is_fits
from shapedecon.fits.header import CARD_BYTES, Header
from shapedecon.records import Floats

_ARCSEC = 180 * 3600 / np.pi
_NUMBER_CARDS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|PC00[12]00[12]|PV[12]_[0-9]{1,2}|L(ON|AT)POLE"
    r"|(A|B|AP|BP)_(ORDER|[0-9]_[0-9])"
)
_TEXT_CARDS = re.compile(r"(CTYPE|CUNIT)[12]")
_CELESTIAL = re.compile(r"(RA--|DEC-|[GE]LON|[GE]LAT)-")
_GALSIM_AFFINE = ("JacobianWCS", "AffineTransform", "ShearWCS", "OffsetShearWCS")
_NEWTON_STEPS = 8
_MAX_HEADER_BYTES = 1 << 25
_REMEDY = "Repair the header, name another in input.wcs, or set input.frame=pixel."


class AffineWcs:
    """A constant Jacobian with no place on the sky, as GalSim writes for simulated images."""

    name = "affine"

    def __init__(self, matrix: Floats) -> None:
        self._matrix = matrix

    def jacobians(self, x: Floats, y: Floats) -> Floats:
        return np.tile(self._matrix, (len(x), 1, 1))

    def to_sky(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return np.full(len(x), np.nan), np.full(len(x), np.nan)

    to_pixel = to_sky


class SkyWcs:
    """A celestial WCS, with TPV or SIP distortion where the header has it."""

    def __init__(self, header: Header) -> None:
        from astropy.io import fits
        from astropy.wcs import WCS

        cards = _wcs_cards(header)
        self.name = cards["CTYPE1"][5:]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._wcs = WCS(fits.Header(cards), naxis=2)
                self._wcs.wcs.set()
                reference = self.jacobians(np.ones(1), np.ones(1))
        except (ValueError, KeyError, MemoryError, RuntimeError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(header.source, f"has a WCS that cannot be used ({cause})", _REMEDY) from None
        a, b, c, d = reference.ravel()
        if abs(a * d - b * c) <= 1e-3 * (a * a + b * b + c * c + d * d):
            raise InputError(header.source, "has a singular WCS", _REMEDY)

    def to_sky(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Right ascension and declination in degrees."""
        world = _where_finite(self._wcs.all_pix2world, x, y)
        return self._convert(world[self._wcs.wcs.lng], world[self._wcs.wcs.lat], to_equatorial=True)

    def to_pixel(self, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        """NaN where the WCS does not reach."""
        dec = np.where(np.abs(dec) <= 90, dec, np.nan)
        world = self._convert(ra, dec, to_equatorial=False)
        x, y = _where_finite(self._wcs.wcs_world2pix, *(world if self._wcs.wcs.lng == 0 else world[::-1]))
        # A fixed number of steps: astropy's own inversion stops when the whole batch has converged.
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS if self._wcs.sip else 1):
                u, v = _offsets(*self.to_sky(x, y), ra, dec)
                (a, b), (c, d) = self.jacobians(x, y).transpose(1, 2, 0)
                step_x, step_y = (d * u - b * v) / (a * d - b * c), (a * v - c * u) / (a * d - b * c)
                x, y = x + step_x, y + step_y
            converged = np.abs(step_x) + np.abs(step_y) < 1e-2
        return np.where(converged, x, np.nan), np.where(converged, y, np.nan)

    def jacobians(self, x: Floats, y: Floats) -> Floats:
        """[[du/dx, du/dy], [dv/dx, dv/dy]], by central differences over one pixel."""
        centre = self.to_sky(x, y)
        jacobians = np.empty((len(x), 2, 2))
        for axis, (dx, dy) in enumerate(((0.5, 0.0), (0.0, 0.5))):
            after, before = (_offsets(*centre, *self.to_sky(x + s * dx, y + s * dy)) for s in (1, -1))
            jacobians[:, :, axis] = (after - before).T
        return jacobians

    def _convert(self, longitude: Floats, latitude: Floats, *, to_equatorial: bool) -> tuple[Floats, Floats]:
        frame = {"GLON": "galactic", "ELON": "barycentricmeanecliptic"}.get(self._wcs.wcs.lngtyp)
        if frame is None:
            return longitude, latitude
        from astropy.coordinates import SkyCoord

        start, end = (frame, "icrs") if to_equatorial else ("icrs", frame)
        angles = SkyCoord(longitude, latitude, unit="deg", frame=start).transform_to(end).spherical
        return angles.lon.deg, angles.lat.deg


Wcs = SkyWcs | AffineWcs


def has_wcs(header: Header) -> bool:
    """Whether a header says how its pixels lie on the sky."""
    axes = (header.text(f"CTYPE{axis}").upper() for axis in (1, 2))
    return any(_CELESTIAL.match(axis) for axis in axes) or header.text("GS_WCS") in _GALSIM_AFFINE


def read_wcs(header: Header) -> Wcs | None:
    if not has_wcs(header):
        return None
    if header.text("GS_WCS") in _GALSIM_AFFINE:
        return AffineWcs(np.array([[header.number(f"CD{i}_{j}") for j in (1, 2)] for i in (1, 2)], float))
    return SkyWcs(header)


def read_wcs_file(path: str | PathLike[str], hdu: str | None = None) -> list[Wcs]:
    """Every WCS of a FITS file, or of a text header such as SCAMP's."""
    if is_fits(path):
        with FitsFile(path) as fits:
            headers = [each.header for each in (fits.hdus if hdu is None else [fits.hdu(hdu)])]
    else:
        text = read_text(path, _MAX_HEADER_BYTES)
        headers = [
            header_from_lines(part.splitlines(), str(path)) for part in re.split(r"(?m)^END\s*$", text)
        ]
    found = [wcs for wcs in map(read_wcs, headers) if wcs]
    if not found:
        raise InputError(
            path, "holds no celestial WCS", "Name a header with CTYPE, CRVAL, CRPIX and CD cards."
        )
    return found


def header_from_lines(lines: list[str], source: str) -> Header:
    return Header("".join(line[:CARD_BYTES].ljust(CARD_BYTES) for line in lines), source)


def _wcs_cards(header: Header) -> dict[str, Any]:
    """The cards that define the WCS and no others, so that a malformed card elsewhere does no harm."""
    try:
        cards: dict[str, Any] = {
            name: header.number(name) for name in header if _NUMBER_CARDS.fullmatch(name)
        }
        for name in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"):
            header.number(name)
        # A matrix whose zeros are left out still has a term in each row; wcslib would take 1 degree a pixel.
        for axis in (1, 2):
            if not any(cards.get(name) for name in (f"CD{axis}_1", f"CD{axis}_2", f"CDELT{axis}")):
                raise header.damaged(f"CD{axis}_{axis}", "a pixel scale")
        for name in filter(lambda name: name.endswith("_ORDER"), list(cards)):
            cards[name] = header.integer(name, high=9)
    except InputError as error:
        raise InputError(header.source, error.cause, _REMEDY) from None
    cards |= {name: header.text(name) for name in header if _TEXT_CARDS.fullmatch(name) and header.text(name)}
    axes = [header.text(f"CTYPE{axis}").upper() for axis in (1, 2)]
    if not all(map(_CELESTIAL.match, axes)) or axes[0][5:8] in ("TNX", "ZPX", "TAB"):
        raise InputError(header.source, f"has a WCS of the unsupported type {' and '.join(axes)}", _REMEDY)
    has_sip = axes[0].endswith("-SIP")
    # SCAMP long wrote its polynomial under the name TAN.
    if axes[0].endswith("-TAN") and any(name.startswith("PV2_") for name in cards):
        axes = [axis[:5] + "TPV" for axis in axes]
    unused = ("PV",) if axes[0].endswith("TAN-SIP") else () if has_sip else ("A_", "B_", "AP_", "BP_")
    cards = {name: value for name, value in cards.items() if not name.startswith(unused)}
    return cards | {"CTYPE1": axes[0], "CTYPE2": axes[1]}


def _where_finite(transform: Any, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    result = np.full((2, len(first)), np.nan)
    finite = np.isfinite(first) & np.isfinite(second)
    if finite.any():
        try:
            with np.errstate(all="ignore"):
                result[:, finite] = transform(first[finite], second[finite], 1)
        except ValueError:
            # wcslib gives up on a whole batch when it cannot invert a distortion at one point.
            if len(first) > 1:
                halves = (slice(len(first) // 2), slice(len(first) // 2, None))
                result = np.hstack([_where_finite(transform, first[half], second[half]) for half in halves])
    return result[0], result[1]


def _offsets(ra0: Floats, dec0: Floats, ra: Floats, dec: Floats) -> Floats:
    """Arcseconds west and north from (ra0, dec0) to a point near it; valid across RA 0 and at the poles."""
    with np.errstate(invalid="ignore"):
        turn, rise, dec0, dec = (np.radians(angle) for angle in (ra - ra0, dec - dec0, dec0, dec))
        north = np.sin(rise) + 2 * np.sin(dec0) * np.cos(dec) * np.sin(turn / 2) ** 2
        return _ARCSEC * np.array([-np.cos(dec) * np.sin(turn), north])
