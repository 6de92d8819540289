"""Normal equations of templates on a stamp: U M^T W M U^T and U M^T W d.

The rows of U are combinations of the basis M, whose two 1-D factors `along_x` and `along_y` are sampled
at the pixels and indexed [n, pixel].
"""

import numpy as np

from shapedecon.algebra.basis import mode_index, modes_up_to, pack
from shapedecon.jit import kernel
from shapedecon.measurement.stamp import CORRELATED, Stamp
from shapedecon.measurement.whitening import REACH, whiten
from shapedecon.records import Floats

_STRIP_ELEMENTS = 40_000  # templates are drawn a strip at a time, which stays in the cache


@kernel
def project(image: Floats, along_x: Floats, along_y: Floats) -> Floats:
    """M^T image, one axis at a time."""
    return pack(np.dot(np.dot(along_y, image), along_x.T), along_x.shape[0] - 1)


@kernel
def separable_normal(stamp: Stamp, rows: Floats, along_x: Floats, along_y: Floats) -> Floats:
    """For equal weights M^T M is a product of two 1-D matrices; masked pixels are then taken out of it."""
    side, count = along_x.shape[0], rows.shape[0]
    squares = _unpack(rows, side)
    half = np.dot(np.dot(along_y, along_y.T), squares.reshape(side, count * side))
    np.dot(half.reshape(side * count, side), np.dot(along_x, along_x.T), squares.reshape(side * count, side))
    overlapped = np.empty(rows.shape)
    for mode in range(count):
        index = 0
        for n in range(side):
            for n2 in range(n + 1):
                overlapped[mode, index] = squares[n2, mode, n - n2]
                index += 1
    normal = np.dot(rows, overlapped.T)
    if stamp.filler.masked.size:
        _remove_masked(normal, stamp, rows, along_x, along_y)
    return normal


@kernel
def _remove_masked(normal: Floats, stamp: Stamp, rows: Floats, along_x: Floats, along_y: Floats) -> None:
    masked, side, nx = stamp.filler.masked, along_x.shape[0], along_x.shape[1]
    at_x, at_y = np.empty((side, masked.size)), np.empty((side, masked.size))
    for i in range(masked.size):
        y, x = masked[i] // nx, masked[i] % nx
        for n in range(side):
            at_x[n, i], at_y[n, i] = along_x[n, x], along_y[n, y]
    sampled, index = np.empty((rows.shape[1], masked.size)), 0
    for n in range(side):
        for n2 in range(n + 1):
            values, first, second = sampled[index], at_x[n - n2], at_y[n2]
            for i in range(masked.size):
                values[i] = first[i] * second[i]
            index += 1
    drawn = np.dot(rows, sampled)
    _accumulate(normal, np.dot(drawn, drawn.T), -1.0)


@kernel
def drawn_normal(stamp: Stamp, rows: Floats, along_x: Floats, along_y: Floats) -> tuple[Floats, Floats]:
    """Both sides of the normal equations for any weights and correlation, from drawn templates."""
    (side, nx), ny, count = along_x.shape, along_y.shape[1], rows.shape[0]
    squares = _unpack(rows, side).reshape(side, count * side)
    correlated = stamp.weighting == CORRELATED
    normal, vector = np.zeros((count, count)), np.zeros(count)
    height, pixels = max(_STRIP_ELEMENTS // (nx * count), 4 * REACH), stamp.white.reshape(ny * nx)
    down = along_y.T.copy()
    for first in range(0, ny, height):
        start, stop = max(first - REACH * correlated, 0), min(first + height, ny)
        lines = np.dot(down[start:stop], squares).reshape((stop - start) * count, side)
        unweighted = np.dot(lines, along_x).reshape(stop - start, count, nx)
        drawn = np.empty((count, (stop - start) * nx))
        for y in range(stop - start):
            for mode in range(count):
                for x in range(nx):
                    drawn[mode, np.uint64(y * nx + x)] = (
                        unweighted[y, mode, x] * stamp.root_weight[start + y, x]
                    )
        if correlated:
            drawn = whiten(stamp.taps, nx, drawn, start * nx, first * nx)
        _accumulate(normal, np.dot(drawn, drawn.T), 1.0)
        overlaps = np.dot(drawn, pixels[first * nx : stop * nx])
        for mode in range(count):
            vector[mode] += overlaps[mode]
    return normal, vector


@kernel
def _unpack(rows: Floats, side: int) -> Floats:
    """Indexed [n2, row, n1], so that either axis is one matrix product away."""
    squares = np.zeros((side, rows.shape[0], side))
    for mode in range(rows.shape[0]):
        index = np.uint64(0)
        for n in range(side):
            for n2 in range(n + 1):
                squares[n2, mode, np.uint64(n - n2)] = rows[mode, index]
                index += np.uint64(1)
    return squares


@kernel
def _accumulate(total: Floats, term: Floats, sign: float) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += sign * term[i, j]


@kernel
def normal_by_axis(weight: Floats, along_x: Floats, along_y: Floats) -> Floats:
    """The upper triangle of M^T W M itself, for any weights."""
    side = along_x.shape[0]
    sums = np.dot(np.dot(_pair_products(along_y), weight), _pair_products(along_x).T)
    count = modes_up_to(side - 1)
    n1, n2 = np.empty(count, np.int64), np.empty(count, np.int64)
    for a in range(side):
        for b in range(side - a):
            n1[mode_index(a, b)], n2[mode_index(a, b)] = a, b
    normal = np.empty((count, count))
    for i in range(count):
        for j in range(i, count):
            normal[i, j] = sums[_pair_index(n2[i], n2[j]), _pair_index(n1[i], n1[j])]
    return normal


@kernel
def _pair_products(basis: Floats) -> Floats:
    side, pixels = basis.shape
    products = np.empty((modes_up_to(side - 1), pixels))
    for a in range(side):
        for b in range(a + 1):
            row = products[_pair_index(a, b)]
            for i in range(pixels):
                row[i] = basis[a, i] * basis[b, i]
    return products


@kernel
def _pair_index(a: int, b: int) -> int:
    return modes_up_to(max(a, b) - 1) + min(a, b)
