"""Normal equations of templates on a stamp: U M^T W M U^T and U M^T W d.

The rows of U are combinations of the basis M, whose two 1-D factors `along_x` and `along_y` are sampled
at the pixels and indexed [n, pixel].
"""

import math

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
def separable_normal(rows: Floats, along_x: Floats, along_y: Floats) -> Floats:
    """For equal weights M^T M is a product of two 1-D matrices."""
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
    return np.dot(rows, overlapped.T)


@kernel
def remove_masked(normal: Floats, stamp: Stamp, rows: Floats, along_x: Floats, along_y: Floats) -> None:
    """Take the masked pixels out of a normal matrix of equal weights."""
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
def drawn_normal(
    stamp: Stamp, rows: Floats, along_x: Floats, along_y: Floats, x: float, y: float, radius: float
) -> tuple[Floats, Floats]:
    """Both sides of the normal equations for any weights and correlation, from drawn templates.

    Pixels more than `radius` from (x, y) along an axis may be left out.
    """
    (side, nx), ny, count = along_x.shape, along_y.shape[1], rows.shape[0]
    correlated = stamp.weighting == CORRELATED
    left, right = (0, nx) if correlated else _span(x, radius, nx)
    (bottom, top), width = _span(y, radius, ny), right - left
    squares, across = _unpack(rows, side).reshape(side, count * side), along_x[:, left:right].copy()
    normal, vector = np.zeros((count, count)), np.zeros(count)
    height = max(_STRIP_ELEMENTS // (width * count), 4 * REACH)
    for first in range(bottom, top, height):
        start, stop = max(first - REACH * correlated, 0), min(first + height, top)
        lines = np.dot(along_y[:, start:stop].T.copy(), squares).reshape((stop - start) * count, side)
        unweighted = np.dot(lines, across).reshape(stop - start, count, width)
        drawn = np.empty((count, stop - start, width))
        for row in range(stop - start):
            roots = stamp.root_weight[start + row, left:right]
            for mode in range(count):
                for column in range(width):
                    drawn[mode, row, column] = unweighted[row, mode, column] * roots[column]
        strip = drawn.reshape(count, (stop - start) * width)
        if correlated:
            strip = whiten(stamp.taps, nx, strip, start * nx, first * nx)
        _accumulate(normal, np.dot(strip, strip.T), 1.0)
        overlaps = np.dot(strip, stamp.white[first:stop, left:right].copy().reshape(strip.shape[1]))
        for mode in range(count):
            vector[mode] += overlaps[mode]
    return normal, vector


@kernel
def _span(centre: float, radius: float, count: int) -> tuple[int, int]:
    first = min(max(math.ceil(centre - radius), 0), count - 1)
    return first, max(min(math.floor(centre + radius) + 1, count), first + 1)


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
