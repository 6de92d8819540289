"""The convolution matrix P in factored form."""

from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.convolution import convolved_modes
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.grid import alpha_at, gamma_at
from shapedecon.measurement.deconvolution.store import TEMPLATES, claim
from shapedecon.measurement.linalg import orthonormalise
from shapedecon.records import Floats


class Templates(NamedTuple):
    """P = basis.T @ factor, so the pseudo-inverse is factor^-1 @ basis."""

    basis: Floats  # orthonormal rows of convolved coefficients, one for each deconvolved mode
    factor: Floats  # upper triangular
    power: Floats  # [mode, n]: the share of each row at n1 = n, plus that at n2 = n


@kernel
def templates_at(
    convolver: Convolver, position: float, n_f: int, n_h: int, alpha_is_gamma: bool
) -> Templates:
    modes, size = modes_up_to(n_f), modes_up_to(n_h)
    factor_start, power_start, length = modes * size, modes * (size + modes), modes * (size + modes + n_h + 1)
    complete = n_h == n_f + convolver.psf.shape[0] - 1 and not alpha_is_gamma
    if complete and position == int(position):
        memory, filled = claim(convolver.store, TEMPLATES, n_f, int(position), length)
    else:
        memory, filled = np.empty(length), False
    templates = Templates(
        memory[:factor_start].reshape(modes, size),
        memory[factor_start:power_start].reshape(modes, modes),
        memory[power_start:].reshape(modes, n_h + 1),
    )
    if not filled:
        gamma = gamma_at(position, convolver.beta)
        alpha = gamma if alpha_is_gamma else alpha_at(position, convolver.beta)
        _fill(templates, convolved_modes(convolver.psf, n_h, n_f, gamma, alpha, convolver.beta), n_h)
    return templates


@kernel
def _fill(templates: Templates, rows: Floats, n_h: int) -> None:
    factor = orthonormalise(rows, 1e-13)
    basis, power = templates.basis, templates.power
    power.fill(0.0)
    for mode in range(rows.shape[0]):
        for other in range(rows.shape[0]):
            templates.factor[mode, other] = factor[mode, other]
        index = 0
        for n in range(n_h + 1):
            for n2 in range(n + 1):
                value = basis[mode, index] = rows[mode, index]
                power[mode, n2] += value * value
                power[mode, n - n2] += value * value
                index += 1
