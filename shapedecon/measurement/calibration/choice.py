"""Choose the window's scale for a run, and say where the PSFs or the stamps fall short of it."""

import math
from collections.abc import Sequence

import numpy as np

from shapedecon.measurement.calibration.galaxy import MIN_MARGIN
from shapedecon.measurement.calibration.window import MAX_LOSS, Window, make_window
from shapedecon.measurement.frame import PIXEL_FRAME
from shapedecon.measurement.psf_table import Psf
from shapedecon.records import Floats

_PREFERRED_RATIO, _LOWEST_RATIO, _HIGHEST_RATIO = 1.8, 1.2, 4.0  # to the PSF's adaptive sigma
_PREFERRED_MARGIN = 4.5  # window scales from the middle of a stamp to its edge
_CHOSEN_LOSS, _MAX_NOISE_GAIN = 0.05 * MAX_LOSS, 15.0
_SUPPORTED_SHARE = 0.95
_MAX_MISSING_WINGS = 5e-4
_MAX_FINE_TRANSFER = 0.05  # near the Nyquist frequency


def choose_window(psfs: Sequence[Psf], stamp_sides: Floats, given: float | None) -> tuple[float, list[str]]:
    """The scale in pixels, and warnings."""
    if not psfs or not stamp_sides.size:
        return given or 3.0, []
    half_side = 0.5 * float(np.median(stamp_sides))
    scale = given or _smallest_supported(psfs, half_side)
    windows, warnings = _windows(psfs, scale), []
    remedy = "Raise calibration.sigma." if given is None else "Raise calibration.sigma, or leave it out."
    if unsupported := sum(not window.loss <= MAX_LOSS for window in windows):
        warnings.append(
            f"{unsupported} of {len(psfs)} sampled PSFs cannot support a window of {scale:g} pixels; "
            f"their objects get CAL_FLAGS. {remedy}"
        )
    elif np.median([window.noise_gain for window in windows]) > 2 * _MAX_NOISE_GAIN:
        warnings.append(f"A window of {scale:g} pixels is too narrow: the response is very noisy. {remedy}")
    if half_side < (MIN_MARGIN + 0.5) * scale:
        wanted = math.ceil(2 * _PREFERRED_MARGIN * scale)
        warnings.append(
            f"Stamps of {2 * half_side:g} pixels are small for a {scale:g}-pixel window; "
            f"objects near their edges get CAL_FLAGS. Use at least {wanted} pixels."
        )
    if np.median([_missing_wings(psf, scale) for psf in psfs]) > _MAX_MISSING_WINGS:
        warnings.append(
            "The PSF image ends while its wings are still bright, which can bias the calibrated shear by "
            f"more than 0.001. Use a PSF image of at least {math.ceil(10 * scale)} stamp pixels a side."
        )
    if np.median([_fine_transfer(psf) for psf in psfs]) > _MAX_FINE_TRANSFER:
        warnings.append(
            "The pixels undersample the PSF, and aliasing can bias the calibrated shear by more than 0.001. "
            "Combine dithered exposures on a finer grid."
        )
    return scale, warnings


def _smallest_supported(psfs: Sequence[Psf], half_side: float) -> float:
    size = float(np.median([(xx * yy - xy * xy) ** 0.25 for xx, xy, yy in (psf.moments for psf in psfs)]))
    first = max(min(_PREFERRED_RATIO * size, half_side / _PREFERRED_MARGIN), _LOWEST_RATIO * size)
    scale = first
    while scale < max(_HIGHEST_RATIO * size, 3.0):
        good = [w.loss < _CHOSEN_LOSS and w.noise_gain < _MAX_NOISE_GAIN for w in _windows(psfs, scale)]
        if np.mean(good) >= _SUPPORTED_SHARE:
            break
        scale *= 1.03
    return round(scale, 2)


def _windows(psfs: Sequence[Psf], scale: float) -> list[Window]:
    return [make_window(psf.image, float(scale), PIXEL_FRAME, np.empty((0, 0))) for psf in psfs]


def _missing_wings(psf: Psf, scale: float) -> float:
    """Roughly the light beyond the image's edge, as the order-2 windows would have seen it."""
    pixels, scale = psf.image.pixels, scale / psf.image.sampling
    y, x = np.indices(pixels.shape)
    edge = np.ones(pixels.shape, bool)
    edge[1:-1, 1:-1] = False
    radius = np.hypot(x - psf.image.x, y - psf.image.y)[edge] / scale
    return float((pixels[edge] * scale * radius * np.exp(-0.25 * radius**2)).sum() / pixels.sum())


def _fine_transfer(psf: Psf) -> float:
    """How much the PSF passes, along x and y, just below the stamps' Nyquist frequency."""
    pixels, wavenumber = psf.image.pixels, 0.85 * math.pi * min(psf.image.sampling, 1.0)
    profiles = pixels.sum(axis=0), pixels.sum(axis=1)
    return max(abs(line @ np.exp(1j * wavenumber * np.arange(line.size))) / line.sum() for line in profiles)
