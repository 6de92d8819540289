"""Shapelet coefficients at the window's scale, from a spectrum."""

import math

import numpy as np

from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.jit.matrices import empty_matrix, product
from shapedecon.measurement.fourier import NODES, STEP, WAVENUMBERS
from shapedecon.records import Floats

ORDER = 11  # of the modes measured on each axis: enough to move those up to order 4 by one scale


def _mode_tables() -> tuple[Floats, Floats]:
    """i^n phi_n(k): along v without the odd modes' i, along u as what yields a product's real part."""
    n = np.arange(ORDER + 1)[:, None]
    norms = np.sqrt([2.0**k * math.factorial(k) * math.sqrt(math.pi) for k in range(ORDER + 1)])[:, None]
    hermite = np.polynomial.hermite.hermvander(WAVENUMBERS, ORDER).T * np.exp(-0.5 * WAVENUMBERS**2) / norms
    along_u = np.ascontiguousarray((1j**n * hermite)[:, NODES:].conj()).view(np.float64)
    return np.ascontiguousarray((-1.0) ** (n // 2) * hermite), np.ascontiguousarray(along_u.T)


_ALONG_V, _ALONG_U = _mode_tables()
_ROOTS = np.sqrt(np.arange(ORDER + 1))


@kernel
def filtered_modes(spectrum: Complexes, factor: Complexes | Floats, scale: float) -> Floats:
    """Shapelet coefficients [n2, n1], at the window's scale, of the image whose spectrum is the product."""
    parts = empty_matrix(2 * NODES, 2 * NODES)
    for v in range(2 * NODES):
        for u in range(NODES):
            value = spectrum[v, u] * factor[v, u]
            parts[v, 2 * u], parts[v, 2 * u + 1] = value.real, value.imag
    lines = product(_ALONG_V, parts)
    norm = STEP * STEP / (math.pi * scale)
    for n2 in range(ORDER + 1):
        for u in range(NODES):
            real, imaginary = norm * lines[n2, 2 * u], norm * lines[n2, 2 * u + 1]
            lines[n2, 2 * u], lines[n2, 2 * u + 1] = (-imaginary, real) if n2 & 1 else (real, imaginary)
    return product(lines, _ALONG_U)


@kernel
def turned(modes: Floats, turn: tuple[float, float, float, float]) -> Floats:
    """The modes of an image after an orthogonal map, given by rows. Those above `ORDER` in all become 0.

    The map mixes the two raising operators, so each order's matrix follows from that of the order below.
    """
    result, block = np.zeros(modes.shape), np.zeros(modes.shape)  # the block is indexed [old n2, new n2]
    xx, xy, yx, yy = turn
    result[0, 0], block[0, 0] = modes[0, 0], 1.0
    for n in range(1, ORDER + 1):
        for old in range(n, -1, -1):
            below = min(old, n - 1)
            to_x, to_y = (xy, yy) if old == n else (xx, yx)
            to_x, to_y = to_x / _ROOTS[n if old == n else n - old], to_y / _ROOTS[n if old == n else n - old]
            for new in range(n, -1, -1):
                raised = to_x * _ROOTS[n - new] * block[below, new]
                block[old, new] = raised + to_y * _ROOTS[new] * block[below, max(new - 1, 0)]
                result[new, n - new] += block[old, new] * modes[old, n - old]
    return result
