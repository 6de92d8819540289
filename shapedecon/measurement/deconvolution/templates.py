"""The convolution matrix P in factored form, shared between galaxies on a grid of scales.

A scale is named by its position on that grid: alpha = beta sinh(position / 48). The grid is even in
alpha where the PSF dominates and even in ln(alpha) where the galaxy does, with steps of about 2%.
"""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.convolution import convolved_modes
from shapedecon.jit import kernel
from shapedecon.measurement.linalg import orthonormalise
from shapedecon.records import Floats, Integers

_NODES_PER_UNIT = 48.0
LOWEST_NODE, HIGHEST_NODE = 5, 400
_STORED_ORDERS = 24
_POOL_SIZE = 12_000_000  # numbers; only the part in use takes memory


class Templates(NamedTuple):
    """P = basis.T @ factor, so the pseudo-inverse is factor^-1 @ basis."""

    basis: Floats  # orthonormal rows of convolved coefficients, one for each deconvolved mode
    factor: Floats  # upper triangular
    power: Floats  # [mode, n]: the share of each row at n1 = n, plus that at n2 = n


class TemplateStore(NamedTuple):
    """Templates of the latest PSF. What it holds changes the speed, never a result."""

    pool: Floats
    starts: Integers  # [order, node]: position in `pool`, or 0. [0, 0] is the first free position.
    owner: Floats  # the PSF's scale, order and coefficients


class Convolver(NamedTuple):
    psf: Floats  # unit-flux coefficients, indexed [n2, n1]
    beta: float
    store: TemplateStore


def empty_store(highest_psf_order: int) -> TemplateStore:
    starts = np.zeros((_STORED_ORDERS, HIGHEST_NODE + 1), np.int64)
    return TemplateStore(np.empty(_POOL_SIZE), starts, np.zeros(2 + (highest_psf_order + 1) ** 2))


@kernel
def convolver_for(psf: Floats, beta: float, store: TemplateStore) -> Convolver:
    coeffs, owner = psf.reshape(psf.size), store.owner
    same = owner[0] == beta and owner[1] == psf.size
    owner[0], owner[1] = beta, psf.size
    for i in range(coeffs.size):
        same &= owner[2 + i] == coeffs[i]
        owner[2 + i] = coeffs[i]
    if not same:
        store.starts.fill(0)
        store.starts[0, 0] = 1
    return Convolver(psf, beta, store)


@kernel
def alpha_at(position: float, beta: float) -> float:
    return beta * math.sinh(position / _NODES_PER_UNIT)


@kernel
def gamma_at(position: float, beta: float) -> float:
    return beta * math.cosh(position / _NODES_PER_UNIT)


@kernel
def position_of(alpha: float, beta: float) -> float:
    return _NODES_PER_UNIT * math.asinh(alpha / beta)


@kernel
def templates_at(
    convolver: Convolver, position: float, n_f: int, n_h: int, alpha_is_gamma: bool
) -> Templates:
    store, node = convolver.store, int(position)
    modes, size = modes_up_to(n_f), modes_up_to(n_h)
    length = modes * (size + modes + n_h + 1)
    complete = n_h == n_f + convolver.psf.shape[0] - 1 and not alpha_is_gamma
    shared = complete and node == position and 0 < n_f < _STORED_ORDERS
    if shared and store.starts[n_f, node]:
        return _view(store.pool[store.starts[n_f, node] :], modes, size, n_h)
    free = store.starts[0, 0]
    if shared and free + length <= store.pool.size:
        store.starts[n_f, node], store.starts[0, 0] = free, free + length
        templates = _view(store.pool[free:], modes, size, n_h)
    else:
        templates = _view(np.empty(length), modes, size, n_h)
    gamma = gamma_at(position, convolver.beta)
    alpha = gamma if alpha_is_gamma else alpha_at(position, convolver.beta)
    _store(templates, convolved_modes(convolver.psf, n_h, n_f, gamma, alpha, convolver.beta), n_h)
    return templates


@kernel
def _view(memory: Floats, modes: int, size: int, n_h: int) -> Templates:
    factor_start, power_start = modes * size, modes * (size + modes)
    return Templates(
        memory[:factor_start].reshape(modes, size),
        memory[factor_start:power_start].reshape(modes, modes),
        memory[power_start : power_start + modes * (n_h + 1)].reshape(modes, n_h + 1),
    )


@kernel
def _store(templates: Templates, rows: Floats, n_h: int) -> None:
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
