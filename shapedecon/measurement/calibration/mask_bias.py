"""Whether a stamp's mask would bias its calibrated shear.

The mask is tried on two round galaxies, a small and a large one, at the object's place. The object's own
light plays no part: a flag that depended on its shape would select on it.
"""

import math

import numpy as np

from shapedecon.algebra.basis import pack, pixel_basis
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.modes import filtered_modes
from shapedecon.measurement.calibration.peak import XX, XY, YY
from shapedecon.measurement.calibration.window import Window
from shapedecon.measurement.fourier import transform
from shapedecon.measurement.frame import Frame
from shapedecon.measurement.inpainting import Filler, fill
from shapedecon.measurement.psf_table import PsfImage
from shapedecon.records import Floats, Integers

# Gaussian sigmas in window scales, and the errors of their modes, over the flux, at which galaxies with
# half-light radii of 0.3 and 1.3 PSF widths reach |c| = 3e-4 or |m| = 3e-3 (scripts/validate_masks.py).
_SMALL_SIZE, _SMALL_LIMIT = 0.2, 8.5e-5
_LARGE_SIZE, _LARGE_LIMIT = 1.4, 2.3e-5
# An error in the quadrupole gives c. Errors in other modes give m, whose limit is looser.
_OTHER_MODES = 0.15
_WIDE_MARGIN = 2.0  # a wide mask near the small galaxy meets its wings, which a Gaussian lacks
# The small galaxy's error swings through zero within a pixel, so it is tried at the corners of a triangle.
_CORNERS = ((0.287, 0.089), (-0.22, 0.204), (-0.067, -0.293))
_NEGLIGIBLE = 1 / 30  # of the limit: the other corners need not be tried
_NARROWEST = 0.6  # pixels of the PSF image: a narrower Gaussian would not interpolate them
_NEAR, FAR = 3.0, 5.5  # window scales, beyond which masks harm neither the small galaxy nor the large


@kernel
def mask_biases_shear(
    filler: Filler, shape: tuple[int, int], x: float, y: float, psf: PsfImage, window: Window, frame: Frame
) -> bool:
    (ny, nx), scale, thin = shape, window.scale, filler.thin.unknown
    if _count_within(filler.masked, nx, x, y, FAR * scale) > _count_within(thin, nx, x, y, FAR * scale):
        size = _LARGE_SIZE * scale
        large = np.dot(pixel_basis(0, ny, y, size).T.copy(), pixel_basis(0, nx, x, size))
        if not _fill_error(filler, large, x, y, window, frame) < _LARGE_LIMIT * 2 * math.sqrt(math.pi) * size:
            return True
    near = _count_within(filler.masked, nx, x, y, _NEAR * scale)
    if near == 0:
        return False
    limit = _SMALL_LIMIT / (_WIDE_MARGIN if near > _count_within(thin, nx, x, y, _NEAR * scale) else 1.0)
    size = max(_SMALL_SIZE * scale, _NARROWEST * max(psf.sampling, 1.0))
    squares = 0.0
    for dx, dy in _CORNERS:
        small = _seen_through(psf, size, shape, x + dx, y + dy, FAR * scale)
        squares += (_fill_error(filler, small, x, y, window, frame) / (limit * small.sum())) ** 2
        if not _NEGLIGIBLE**2 < squares < len(_CORNERS):
            break
    return not squares < len(_CORNERS)


@kernel
def _count_within(pixels: Integers, nx: int, x: float, y: float, radius: float) -> int:
    count = 0
    for pixel in pixels:
        count += (pixel % nx - x) ** 2 + (pixel // nx - y) ** 2 < radius * radius
    return count


@kernel
def _fill_error(filler: Filler, galaxy: Floats, x: float, y: float, window: Window, frame: Frame) -> float:
    """What masking and filling `galaxy` does to its modes, as the flux of a point source."""
    filled, error = galaxy.copy(), np.zeros(galaxy.shape)
    fill(filler, filled)
    for pixel in filler.masked:
        row, column = divmod(pixel, galaxy.shape[1])
        error[row, column] = filled[row, column] - galaxy[row, column]
    modes = pack(filtered_modes(transform(error, x, y, window.scale, frame), window.inverse, window.scale), 4)
    quadrupole = 0.5 * (modes[XX] - modes[YY]) ** 2 + modes[XY] ** 2
    return window.scale * math.sqrt(math.pi * (quadrupole + _OTHER_MODES**2 * np.dot(modes, modes)))


@kernel
def _seen_through(
    psf: PsfImage, size: float, shape: tuple[int, int], x: float, y: float, reach: float
) -> Floats:
    """A Gaussian of sigma `size` at (x, y), convolved with the PSF as far out as `reach` pixels."""
    bottom, along_y = _spread(psf.pixels.shape[0], psf.y, psf.sampling, reach, shape[0], y, size)
    left, along_x = _spread(psf.pixels.shape[1], psf.x, psf.sampling, reach, shape[1], x, size)
    core = psf.pixels[bottom : bottom + along_y.shape[0], left : left + along_x.shape[0]].copy()
    return np.dot(along_y.T.copy(), np.dot(core, along_x))


@kernel
def _spread(
    samples: int, middle: float, sampling: float, reach: float, pixels: int, centre: float, size: float
) -> tuple[int, Floats]:
    """Along one axis: the first PSF sample within reach, and a Gaussian [sample, pixel] about each."""
    first = max(math.ceil(middle - reach / sampling), 0)
    count = min(math.floor(middle + reach / sampling) + 1, samples) - first
    gaussians = np.zeros((count, pixels))
    for sample in range(count):
        place = centre + (first + sample - middle) * sampling
        for pixel in range(max(math.ceil(place - 5 * size), 0), min(math.ceil(place + 5 * size), pixels)):
            gaussians[sample, pixel] = math.exp(-0.5 * ((pixel - place) / size) ** 2)
    return first, gaussians
