"""The round shapelets of orders 0, 2 and 4, exp(-q / 2) L_p(q), on a ladder of scales that double.

In Fourier space q is the squared product of wavenumber and scale. Each mode is 1 at q = 0, so the
coefficients add up to the flux. On the sky q is the squared radius in scales, and mode p has the factor
(-1)^p / (2 pi scale²).
"""

import math

import numpy as np

from shapedecon.jit import kernel
from shapedecon.jit.elementary import exp
from shapedecon.jit.lanes import LANES, at_least, fma, load, store
from shapedecon.jit.matrices import combine, empty_matrix
from shapedecon.records import Floats

MODES_A_SCALE = 3
_SIGNS = np.array([[1.0], [-1.0], [1.0]])


def laguerre_modes(squares: Floats) -> Floats:
    """The modes of one scale, indexed [p, point]."""
    return np.exp(-0.5 * squares) * np.polynomial.laguerre.lagvander(squares, MODES_A_SCALE - 1).T


def round_light(scales: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """Each mode's surface brightness at `radii`, and its flux within them, both indexed [radius, mode]."""
    modes = np.array([laguerre_modes((radii / scale) ** 2) for scale in scales])
    brightness = _SIGNS * modes / (2 * math.pi * scales[:, None, None] ** 2)
    enclosed = 0.5 * _SIGNS * (np.linalg.inv(slope_matrix(np.ones(1))) @ (modes - 1.0))
    return brightness.reshape(-1, radii.size).T, enclosed.reshape(-1, radii.size).T


def slope_matrix(scales: Floats) -> Floats:
    """`coefficients @ this` are those of the spectrum's derivative by the squared wavenumber."""
    of_one = -np.tri(MODES_A_SCALE, k=-1) - 0.5 * np.eye(MODES_A_SCALE)
    return np.kron(np.diag(scales**2), of_one).astype(float)


@kernel
def ladder_spectra(smallest: float, count: int, squares: Floats) -> Floats:
    """The spectra of the first `count` modes at these squared wavenumbers, indexed [mode, wavenumber]."""
    spectra = empty_matrix(count, squares.size)
    for i in range(0, squares.size, LANES):
        q = smallest * smallest * load(squares, i)
        gaussian = exp(-0.5 * q)
        for first in range(0, count, MODES_A_SCALE):
            gaussian = at_least(gaussian, 1e-60)  # subnormal numbers are slow
            store(spectra, (first, i), gaussian)
            store(spectra, (first + 1, i), gaussian * (1.0 - q))
            store(spectra, (first + 2, i), gaussian * fma(q, fma(0.5, q, -2.0), 1.0))
            q, gaussian = 4.0 * q, (gaussian * gaussian) * (gaussian * gaussian)  # those of the next scale
    return spectra


@kernel
def ladder_brightness(smallest: float, coeffs: Floats, squares: Floats) -> Floats:
    """The surface brightness of a series at these squared radii. It is a spectrum on the inverse scales."""
    rungs, turned = coeffs.size // MODES_A_SCALE, np.empty(coeffs.size)
    scale = smallest / 2.0
    for rung in range(rungs):
        scale *= 2.0
        for p in range(MODES_A_SCALE):
            value = coeffs[MODES_A_SCALE * rung + p] * _SIGNS[p, 0] / (2.0 * math.pi * scale * scale)
            turned[MODES_A_SCALE * (rungs - 1 - rung) + p] = value
    return combine(turned, ladder_spectra(1.0 / scale, coeffs.size, squares))
