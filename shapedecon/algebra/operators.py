"""Translation, dilation and shear, built from the ladder operators."""

import math

import numpy as np

from shapedecon.algebra.basis import mode_index, modes_up_to
from shapedecon.jit import kernel
from shapedecon.jit.matrices import product
from shapedecon.records import Floats

SHIFT_X, SHIFT_Y, DILATION, SHEAR_1, SHEAR_2 = range(5)


@kernel
def variations(coeffs: Floats, order: int) -> Floats:
    """How a function changes, to first order, under each of the five transformations above.

    Shifts are in units of the scale, and the dilation is d/d ln(scale) at fixed coefficients.
    Row i holds the coefficients of change i, up to `order` + 2.
    """
    change, roots = np.zeros((5, modes_up_to(order + 2))), np.empty(order + 3)
    for n in range(roots.size):
        roots[n] = math.sqrt(0.5 * n)
    for n in range(order + 1):
        for n2 in range(n + 1):
            n1 = n - n2
            value = coeffs[mode_index(n1, n2)]
            for axis in range(2):
                along, d1, d2, sign = (n1, 1, 0, 1.0) if axis == 0 else (n2, 0, 1, -1.0)
                change[axis, mode_index(n1 + d1, n2 + d2)] += roots[along + 1] * value
                raised = roots[along + 1] * roots[along + 2] * value
                change[DILATION, mode_index(n1 + 2 * d1, n2 + 2 * d2)] += raised
                change[SHEAR_1, mode_index(n1 + 2 * d1, n2 + 2 * d2)] += sign * raised
                if along >= 1:
                    change[axis, mode_index(n1 - d1, n2 - d2)] -= roots[along] * value
                if along >= 2:
                    lowered = roots[along] * roots[along - 1] * value
                    change[DILATION, mode_index(n1 - 2 * d1, n2 - 2 * d2)] -= lowered
                    change[SHEAR_1, mode_index(n1 - 2 * d1, n2 - 2 * d2)] -= sign * lowered
            change[SHEAR_2, mode_index(n1 + 1, n2 + 1)] += 2.0 * roots[n1 + 1] * roots[n2 + 1] * value
            if n1 >= 1 and n2 >= 1:
                change[SHEAR_2, mode_index(n1 - 1, n2 - 1)] -= 2.0 * roots[n1] * roots[n2] * value
    return change


@kernel
def shift_matrix(order_out: int, order_in: int, distance: float) -> Floats:
    """The 1-D operator that moves a function by a finite `distance`, in units of the scale."""
    z = distance / math.sqrt(2.0)
    matrix, roots = np.empty((order_out + 1, order_in + 1)), np.empty(max(order_out, order_in) + 1)
    for n in range(roots.size):
        roots[n] = math.sqrt(n)
    matrix[0, 0] = math.exp(-0.5 * z * z)
    for n in range(1, order_in + 1):
        matrix[0, n] = matrix[0, n - 1] * (-z / roots[n])
    for m in range(1, order_out + 1):
        norm = 1.0 / roots[m]
        matrix[m, 0] = norm * z * matrix[m - 1, 0]
        for n in range(1, order_in + 1):
            matrix[m, n] = norm * (roots[n] * matrix[m - 1, n - 1] + z * matrix[m - 1, n])
    return matrix


@kernel
def shifted(square: Floats, order: int, dx: float, dy: float) -> Floats:
    """Coefficients [n2, n1], up to `order` on each axis, of a function moved by (dx, dy) scales."""
    order_in = square.shape[0] - 1
    # Moving back is the transpose.
    return product(product(shift_matrix(order, order_in, dy), square), shift_matrix(order_in, order, -dx))
