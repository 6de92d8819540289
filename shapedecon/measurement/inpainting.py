"""Fill masked pixels with the smoothest values that join their surroundings.

The fill minimises d.T (-Laplacian)^p d. It is linear, so a noise image can be given the same treatment.
A high power p is nearly exact across a thin mask, but would blow up the noise in a wide one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shapedecon.jit import kernel
from shapedecon.records import Floats, Integers

_WIDE_POWER, _THIN_POWER = 3, 8  # a power's stencil reaches that many steps along x and y together
_MIDDLE = _THIN_POWER


def _roughness_stencils() -> Floats:
    """(-Laplacian)^p, indexed [p, _MIDDLE + dy, _MIDDLE + dx]."""
    wave = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(2 * _MIDDLE + 1))
    spectra = np.add.outer(wave, wave) ** np.arange(_THIN_POWER + 1)[:, None, None]
    return np.ascontiguousarray(np.rint(np.fft.fftshift(np.fft.ifft2(spectra).real, axes=(1, 2))))


_STENCILS = _roughness_stencils()
_THIN_SHARE = 8 / 25  # the most of its 5 x 5 surroundings that is masked for a pixel of a thin mask
# Where more of the 7 x 7 surroundings than three columns are masked, interpolation becomes extrapolation.
_HOLE_SHARE = 26 / 49
_HOLE_PULL_TO_ZERO = 1.0
_MAX_FACTOR_ELEMENTS = 10_000_000


class System(NamedTuple):
    """The equations of one power, as the Cholesky factor L of its stencil among the unknown pixels."""

    power: int
    unknown: Integers  # flat indices
    ends: Integers  # row i of L is factor[ends[i] : ends[i + 1]], whose last element is on the diagonal
    factor: Floats


class Filler(NamedTuple):
    masked: Integers  # flat indices
    in_hole: NDArray[np.bool_]  # for each of `masked`: too deep in a mask to be interpolated
    wide: System  # all masked pixels near data, the rest staying 0; empty if `thin` has them all
    thin: System  # the pixels of thin masks, which are then solved for again


@kernel
def plan_fill(masked: Integers, ny: int, nx: int) -> Filler:
    """For the ascending flat indices `masked` of an image of any size."""
    in_hole = np.zeros(masked.size, np.bool_)
    nothing = System(0, masked[:0], masked[:0], np.empty(0))
    if masked.size == 0:
        return Filler(masked, in_hole, nothing, nothing)
    is_masked, pull = np.zeros((ny, nx), np.uint8), np.zeros(ny * nx)
    for pixel in masked:
        is_masked[pixel // nx, pixel % nx] = 1
    near_data, in_thin = np.empty(masked.size, np.int64), np.empty(masked.size, np.int64)
    near_count = thin_count = 0
    for i in range(masked.size):
        y, x = divmod(masked[i], nx)
        share = _masked_share(is_masked, y, x, _WIDE_POWER)
        in_hole[i] = share > _HOLE_SHARE
        if share < 1.0:
            near_data[near_count], pull[masked[i]] = masked[i], _HOLE_PULL_TO_ZERO * in_hole[i]
            near_count += 1
        if not in_hole[i] and _masked_share(is_masked, y, x, 2) <= _THIN_SHARE:
            in_thin[thin_count] = masked[i]
            thin_count += 1
    thin = _system(_THIN_POWER, in_thin[:thin_count], pull, ny, nx)
    if thin.unknown.size == masked.size:
        return Filler(masked, in_hole, nothing, thin)
    wide = _system(_WIDE_POWER, near_data[:near_count], pull, ny, nx)
    if wide.unknown.size == 0:
        return Filler(masked, np.ones(masked.size, np.bool_), nothing, nothing)
    return Filler(masked, in_hole, wide, thin)


@kernel
def fill(filler: Filler, image: Floats) -> None:
    """Overwrite the masked pixels of `image`."""
    flat = image.reshape(image.size)
    for pixel in filler.masked:
        flat[pixel] = 0.0
    _solve(filler.wide, image)
    _solve(filler.thin, image)


@kernel
def _masked_share(is_masked: NDArray[np.uint8], y: int, x: int, reach: int) -> float:
    ny, nx = is_masked.shape
    around = hidden = 0
    for row in range(max(y - reach, 0), min(y + reach + 1, ny)):
        for column in range(max(x - reach, 0), min(x + reach + 1, nx)):
            around += 1
            hidden += is_masked[row, column]
    return hidden / around


@kernel
def _system(power: int, pixels: Integers, pull: Floats, ny: int, nx: int) -> System:
    """It has no unknowns if it would be too large."""
    unknown, ends = _along_the_masks(pixels, power, ny, nx)
    if ends[-1] > _MAX_FACTOR_ELEMENTS:
        return System(power, unknown[:0], ends[:0], np.empty(0))
    factor, stencil = np.empty(ends[-1]), _STENCILS[power]
    rows, columns = np.empty(unknown.size, np.int64), np.empty(unknown.size, np.int64)
    for i in range(unknown.size):
        rows[i], columns[i] = divmod(unknown[i], nx)
        line = factor[ends[i] : ends[i + 1]]
        for k in range(line.size):
            j = i + 1 - line.size + k
            dy, dx = rows[i] - rows[j], columns[i] - columns[j]
            value = stencil[_MIDDLE + dy, _MIDDLE + dx] if abs(dy) + abs(dx) <= power else 0.0
            earlier = factor[ends[j + 1] - 1 - k : ends[j + 1]]
            for m in range(k):
                value -= line[m] * earlier[m]
            line[k] = value / earlier[k] if j < i else math.sqrt(value + pull[unknown[i]])
    return System(power, unknown, ends, factor)


@kernel
def _along_the_masks(pixels: Integers, reach: int, ny: int, nx: int) -> tuple[Integers, Integers]:
    """The pixels in breadth-first order (Cuthill and McKee 1969), and where their rows of L end.

    A row begins at the pixel from which its own was reached. So its length follows the width of its own
    mask, whatever the mask's direction and the image's size.
    """
    waiting = np.zeros(ny * nx, np.bool_)
    for pixel in pixels:
        waiting[pixel] = True
    order, ends = np.empty(pixels.size, np.int64), np.zeros(pixels.size + 1, np.int64)
    count = seed = 0
    for i in range(pixels.size):
        if i == count:
            while not waiting[pixels[seed]]:
                seed += 1
            order[i], ends[i + 1], waiting[pixels[seed]] = pixels[seed], ends[i] + 1, False
            count += 1
        y, x = divmod(order[i], nx)
        for row in range(max(y - reach, 0), min(y + reach + 1, ny)):
            side = reach - abs(row - y)
            for pixel in range(row * nx + max(x - side, 0), row * nx + min(x + side + 1, nx)):
                if waiting[np.uint64(pixel)]:
                    order[count], ends[count + 1], waiting[pixel] = pixel, ends[count] + count - i + 1, False
                    count += 1
    return order, ends


@kernel
def _solve(system: System, image: Floats) -> None:
    if system.unknown.size == 0:
        return
    (ny, nx), (power, unknown, ends, factor) = image.shape, system
    flat, stencil, values = image.reshape(image.size), _STENCILS[power], np.empty(unknown.size)
    for pixel in unknown:
        flat[pixel] = 0.0
    for i in range(unknown.size):
        y, x = divmod(unknown[i], nx)
        value = 0.0
        for row in range(max(y - power, 0), min(y + power + 1, ny)):
            side, along_row = power - abs(row - y), 0.0
            for column in range(max(x - side, 0), min(x + side + 1, nx)):
                tap = stencil[np.uint64(_MIDDLE + row - y), np.uint64(_MIDDLE + column - x)]
                along_row += tap * flat[np.uint64(row * nx + column)]
            value -= along_row
        diagonal = ends[i + 1] - 1
        for back in range(1, diagonal + 1 - ends[i]):
            value -= factor[diagonal - back] * values[i - back]
        values[i] = value / factor[diagonal]
    for i in range(unknown.size - 1, -1, -1):
        diagonal = ends[i + 1] - 1
        values[i] /= factor[diagonal]
        for back in range(1, diagonal + 1 - ends[i]):
            values[i - back] -= factor[diagonal - back] * values[i]
        flat[unknown[i]] = values[i]
