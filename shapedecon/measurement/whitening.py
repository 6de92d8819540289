"""Turn correlated noise into independent noise, with edges and masks treated exactly.

Each pixel is replaced by what its 24 nearest predecessors cannot predict (Vecchia 1988).
"""

import numpy as np

from shapedecon.jit import kernel
from shapedecon.measurement.linalg import back_substitute, factorise
from shapedecon.records import Floats

REACH = 3
_SPAN = 2 * REACH + 1
_TAPS = REACH * _SPAN + REACH + 1  # the predecessors in raster order, then the pixel itself


@kernel
def whitening_taps(correlation: Floats, weight: Floats) -> Floats:
    """For each pixel, the filter that whitens it. `correlation` is centred and reaches lag 2 `REACH`."""
    ny, nx = weight.shape
    taps = np.zeros((ny * nx, _TAPS))
    patterns = np.zeros(ny * nx, np.int64)
    for y in range(ny):
        for x in range(nx):
            if weight[y, x] == 0.0:
                continue
            pixel, pattern = y * nx + x, 0
            for tap in range(_TAPS):
                row, column = y + tap // _SPAN - REACH, x + tap % _SPAN - REACH
                if row >= 0 and 0 <= column < nx and weight[row, column] > 0.0:
                    pattern |= 1 << tap
            patterns[pixel] = pattern
            if y > 0 and patterns[pixel - nx] == pattern:
                solved = taps[pixel - nx]
            elif x > 0 and patterns[pixel - 1] == pattern:
                solved = taps[pixel - 1]
            else:
                solved = _solve_taps(correlation, pattern)
            for tap in range(_TAPS):
                taps[pixel, tap] = solved[tap]
    return taps


@kernel
def _solve_taps(correlation: Floats, pattern: int) -> Floats:
    middle = correlation.shape[0] // 2
    covariance, last = np.zeros((_TAPS, _TAPS)), np.zeros(_TAPS)
    for i in range(_TAPS):
        for j in range(_TAPS):
            if pattern >> i & pattern >> j & 1:
                covariance[i, j] = correlation[
                    middle + i // _SPAN - j // _SPAN, middle + i % _SPAN - j % _SPAN
                ]
    factorise(covariance, last, 0.0)
    last[-1] = 1.0
    return back_substitute(covariance, last, _TAPS)


@kernel
def whiten(taps: Floats, nx: int, images: Floats, start: int, first: int) -> None:
    """Whiten in place `images` [pixel, image], which begin at pixel `start`, from pixel `first` on."""
    for index in range(images.shape[0] - 1, first - start - 1, -1):
        own, row = taps[start + index], images[index]
        for i in range(row.size):
            row[i] *= own[-1]
        for tap in range(_TAPS - 1):
            weight = own[tap]
            if weight != 0.0:
                earlier = images[index + (tap // _SPAN - REACH) * nx + tap % _SPAN - REACH]
                for i in range(row.size):
                    row[i] += weight * earlier[i]
