"""Fill masked pixels with the smoothest values that join their surroundings.

The fill minimises d.T (-Laplacian)^3 d. It is linear, so a noise image can be given the same treatment.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shapedecon.jit import kernel
from shapedecon.records import Floats, Integers

_REACH = 3


def _roughness_stencil() -> Floats:
    wave = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(2 * _REACH + 1))
    return np.rint(np.fft.fftshift(np.fft.ifft2(np.add.outer(wave, wave) ** 3).real))


_STENCIL = _roughness_stencil()
# Where more of the 7 x 7 surroundings than three columns are masked, interpolation becomes extrapolation.
_HOLE_COUNT = 26
_HOLE_PULL_TO_ZERO = 1.0
_MAX_BAND_ELEMENTS = 10_000_000


class Filler(NamedTuple):
    masked: Integers  # flat indices
    in_hole: NDArray[np.bool_]  # for each of `masked`: too deep in a mask to be interpolated
    unknown: Integers  # the masked pixels near enough to data to be solved for; the rest stay 0
    band: Floats  # Cholesky factor L of the stencil among `unknown`: [i, k] holds L[i, i - k]


@kernel
def plan_fill(masked: Integers, ny: int, nx: int) -> Filler:
    in_hole = np.zeros(masked.size, np.bool_)
    if masked.size == 0:
        return Filler(masked, in_hole, masked, np.empty((0, 1)))
    is_masked = np.zeros(ny * nx, np.uint8)
    for pixel in masked:
        is_masked[pixel] = 1
    unknown, pull, count = np.empty(masked.size, np.int64), np.zeros(masked.size), 0
    for i in range(masked.size):
        y, x = masked[i] // nx, masked[i] % nx
        around = hidden = 0
        for row in range(max(y - _REACH, 0), min(y + _REACH + 1, ny)):
            for column in range(max(x - _REACH, 0), min(x + _REACH + 1, nx)):
                around += 1
                hidden += is_masked[row * nx + column]
        in_hole[i] = hidden * _STENCIL.size > _HOLE_COUNT * around
        if hidden < around:
            unknown[count], pull[count] = masked[i], _HOLE_PULL_TO_ZERO * in_hole[i]
            count += 1
    width = first = 0
    for i in range(count):
        while unknown[i] - unknown[first] > _REACH * nx:
            first += 1
        width = max(width, i - first)
    if count * width > _MAX_BAND_ELEMENTS:
        count = 0
        for i in range(masked.size):
            in_hole[i] = True
    return Filler(masked, in_hole, unknown[:count], _factorise_band(unknown[:count], pull, width, nx))


@kernel
def _factorise_band(unknown: Integers, pull: Floats, width: int, nx: int) -> Floats:
    band = np.zeros((unknown.size, width + 1))
    rows, columns = np.empty(unknown.size, np.int64), np.empty(unknown.size, np.int64)
    for i in range(unknown.size):
        rows[i], columns[i] = divmod(unknown[i], nx)
        reach = min(width, i)
        for k in range(reach, -1, -1):
            j = i - k
            dy, dx = rows[i] - rows[j], columns[i] - columns[j]
            value = _STENCIL[_REACH + dy, _REACH + dx] if dy + abs(dx) <= _REACH else 0.0
            for m in range(k + 1, reach + 1):
                value -= band[i, m] * band[j, m - k]
            band[i, k] = value / band[j, 0] if k else math.sqrt(value + pull[i])
    return band


@kernel
def fill(filler: Filler, image: Floats) -> None:
    """Overwrite the masked pixels of `image`."""
    ny, nx = image.shape
    flat, unknown, band = image.reshape(ny * nx), filler.unknown, filler.band
    for pixel in filler.masked:
        flat[pixel] = 0.0
    values, width = np.empty(unknown.size), band.shape[1] - 1
    for i in range(unknown.size):
        y, x = unknown[i] // nx, unknown[i] % nx
        value = 0.0
        for dy in range(-_REACH, _REACH + 1):
            line = 0.0
            for dx in range(-_REACH, _REACH + 1):
                if abs(dx) + abs(dy) <= _REACH and 0 <= y + dy < ny and 0 <= x + dx < nx:
                    line += _STENCIL[_REACH + dy, _REACH + dx] * image[y + dy, x + dx]
            value -= line
        for k in range(1, min(width, i) + 1):
            value -= band[i, k] * values[i - k]
        values[i] = value / band[i, 0]
    for i in range(unknown.size - 1, -1, -1):
        values[i] /= band[i, 0]
        for k in range(1, min(width, i) + 1):
            values[i - k] -= band[i, k] * values[i]
        flat[unknown[i]] = values[i]
