"""The Gauss-Hermite basis."""

import math

import numpy as np

from shapedecon.jit import kernel
from shapedecon.records import Floats

# Beyond this many scales every order in use is below 1e-40; exact zeros avoid slow subnormal numbers.
_REACH = 22.0
_NORM = math.pi**-0.25


@kernel
def modes_up_to(order: int) -> int:
    """`indexing.mode_count`, for kernels."""
    return (order + 1) * (order + 2) // 2


@kernel
def mode_index(n1: int, n2: int) -> int:
    return modes_up_to(n1 + n2 - 1) + n2


@kernel
def sample_basis(order: int, positions: Floats, scale: float) -> Floats:
    """B_n(x; scale) in one dimension, indexed [n, position], by the normalised recurrence."""
    basis = np.empty((order + 1, positions.size))
    for i in range(positions.size):
        t = positions[i] / scale
        basis[0, i] = _NORM / math.sqrt(scale) * math.exp(-0.5 * t * t) if abs(t) < _REACH else 0.0
    _raise_orders(basis, positions, scale)
    return basis


@kernel
def pixel_basis(order: int, pixels: int, centre: float, scale: float) -> Floats:
    """The basis at the centres of pixels 0, 1, ..., indexed [n, pixel]."""
    basis, positions = np.empty((order + 1, pixels)), np.empty(pixels)
    for i in range(pixels):
        positions[i], basis[0, i] = i - centre, 0.0
    # On an even grid the ratio of neighbouring values of a Gaussian falls geometrically.
    rate, nearest = 1.0 / (scale * scale), min(max(math.floor(centre + 0.5), 0), pixels - 1)
    offset, curl, reach = nearest - centre, math.exp(-rate), int(_REACH * scale) + 1
    peak = _NORM / math.sqrt(scale) * math.exp(-0.5 * rate * offset * offset)
    for direction in (1, -1):
        value, ratio = peak, math.exp(-rate * (0.5 + direction * offset))
        for step in range(min(pixels - nearest if direction > 0 else nearest + 1, reach, pixels)):
            basis[0, nearest + direction * step] = value
            value, ratio = value * ratio, ratio * curl
    _raise_orders(basis, positions, scale)
    return basis


@kernel
def _raise_orders(basis: Floats, positions: Floats, scale: float) -> None:
    for n in range(basis.shape[0] - 1):
        rise, fall = math.sqrt(2.0 / (n + 1)) / scale, math.sqrt(n / (n + 1))
        new, current, previous = basis[n + 1], basis[n], basis[max(n - 1, 0)]
        for i in range(positions.size):
            new[i] = rise * positions[i] * current[i] - fall * previous[i]


@kernel
def pack(square: Floats, order: int) -> Floats:
    """The triangle n1 + n2 <= order of a matrix indexed [n2, n1], in coefficient order."""
    coeffs = np.empty(modes_up_to(order))
    index = 0
    for n in range(order + 1):
        for n2 in range(n + 1):
            coeffs[index] = square[n2, n - n2]
            index += 1
    return coeffs
