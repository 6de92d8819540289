"""Small factorisations that skip dependent directions instead of failing.

A skipped direction leaves a zero row in the triangular factor.
"""

import math

import numpy as np

from shapedecon.jit import kernel
from shapedecon.records import Floats


@kernel
def orthonormalise(rows: Floats, tolerance: float) -> Floats:
    """Make `rows` orthonormal in place, and return the upper triangular R with old rows = R.T @ new rows.

    A row is dropped when less than `tolerance` of its length is independent of the rows before it.
    """
    count, length = rows.shape
    factor = np.zeros((count, count))
    for j in range(count):
        row, earlier = rows[j], rows[:j]
        original = norm = math.sqrt(np.dot(row, row))
        for _ in range(2 if j else 0):
            overlaps = np.dot(earlier, row)
            shadow = np.dot(overlaps, earlier)
            for k in range(j):
                factor[k, j] += overlaps[k]
            for i in range(length):
                row[i] -= shadow[i]
            norm = math.sqrt(np.dot(row, row))
            if norm > 0.01 * original:  # little was cancelled, so a second pass would change nothing
                break
        inverse = 0.0
        if norm > tolerance * original:
            factor[j, j], inverse = norm, 1.0 / norm
        for i in range(length):
            row[i] *= inverse
    return factor


@kernel
def factorise(normal: Floats, vector: Floats, floor: float) -> None:
    """Cholesky in place: `normal` = R.T @ R becomes the upper triangular R, and `vector` becomes R^-T vector.

    Pivots at or below `floor` are skipped.
    """
    for j in range(vector.size):
        row = normal[j, j:]
        for k in range(j):
            above, weight = normal[k, j:], normal[k, j]
            for i in range(row.size):
                row[i] -= weight * above[i]
            vector[j] -= weight * vector[k]
            normal[j, k] = 0.0
        inverse = 1.0 / math.sqrt(row[0]) if row[0] > floor else 0.0
        for i in range(row.size):
            row[i] *= inverse
        vector[j] *= inverse


@kernel
def back_substitute(factor: Floats, vector: Floats, count: int) -> Floats:
    """Solve the leading `count` rows of factor @ x = vector."""
    solution = np.zeros(count)
    for j in range(count - 1, -1, -1):
        if factor[j, j] > 0.0:
            value = vector[j]
            for i in range(j + 1, count):
                value -= factor[j, i] * solution[i]
            solution[j] = value / factor[j, j]
    return solution


@kernel
def invert_upper(factor: Floats) -> Floats:
    count = factor.shape[0]
    inverse = np.zeros((count, count))
    for j in range(count - 1, -1, -1):
        if factor[j, j] > 0.0:
            scale = inverse[j, j] = 1.0 / factor[j, j]
            for k in range(j + 1, count):
                weight = scale * factor[j, k]
                for i in range(k, count):
                    inverse[j, i] -= weight * inverse[k, i]
    return inverse


@kernel
def rank(factor: Floats) -> int:
    count = 0
    for j in range(factor.shape[0]):
        count += factor[j, j] > 0.0
    return count


@kernel
def identity(count: int) -> Floats:
    matrix = np.zeros((count, count))
    for j in range(count):
        matrix[j, j] = 1.0
    return matrix
