"""Polar shapelets, in the convention of Massey and Refregier (2005): mode (n, m) goes as exp(-i m theta).

Polar coefficients are ordered by n, then by m = -n, -n + 2, ..., n.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from shapedecon.algebra.indexing import mode_count

Complexes = NDArray[np.complex128]


def polar_index(n: int, m: int) -> int:
    if abs(m) > n or (n - m) % 2:
        raise ValueError(f"there is no polar mode (n, m) = ({n}, {m}): n - |m| must be even and not negative")
    return mode_count(n - 1) + (n + m) // 2


@cache
def polar_to_cartesian(order: int) -> Complexes:
    """The unitary matrix that turns polar coefficients into Cartesian ones."""
    matrix = np.zeros((mode_count(order), mode_count(order)), dtype=complex)
    for n in range(order + 1):
        for right in range(n + 1):
            left = n - right
            for n2 in range(n + 1):
                # The term in y^n2 of (x - i y)^right (x + i y)^left, summed in exact integers.
                terms = sum((-1) ** k * math.comb(right, k) * math.comb(left, n2 - k) for k in range(n2 + 1))
                norm = math.sqrt(math.comb(n, right) / (math.comb(n, n2) * 2**n))
                matrix[mode_count(n - 1) + n2, mode_count(n - 1) + right] = 1j ** (n2 % 4) * terms * norm
    return matrix
