"""The Gauss-Hermite basis."""

import math

import numpy as np

from shapedecon.jit import kernel
from shapedecon.records import Floats

# Beyond this many scales every order in use is below 1e-40; exact zeros avoid slow subnormal numbers.
_REACH = 22.0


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
    count = positions.size
    basis = np.empty((order + 1, count))
    norm = math.pi**-0.25 / math.sqrt(scale)
    for i in range(count):
        t = positions[i] / scale
        basis[0, i] = norm * math.exp(-0.5 * t * t) if abs(t) < _REACH else 0.0
    for n in range(order):
        rise, fall = math.sqrt(2.0 / (n + 1)) / scale, math.sqrt(n / (n + 1))
        new, current, previous = basis[n + 1], basis[n], basis[max(n - 1, 0)]
        for i in range(count):
            new[i] = rise * positions[i] * current[i] - fall * previous[i]
    return basis


@kernel
def pixel_basis(order: int, pixels: int, centre: float, scale: float) -> Floats:
    """The basis at the centres of pixels 0, 1, ..., indexed [n, pixel]."""
    positions = np.empty(pixels)
    for i in range(pixels):
        positions[i] = i - centre
    return sample_basis(order, positions, scale)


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
