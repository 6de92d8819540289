"""A PSF as the deconvolution uses it."""

from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import pixel_basis
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.store import Store, assign
from shapedecon.measurement.fourier import NODES, STEP
from shapedecon.records import Floats

_SPECTRAL_RATIO = 1.6  # to beta: the grid then ends where a PSF passes less than about 1%


class Convolver(NamedTuple):
    psf: Floats  # unit-flux coefficients, indexed [n2, n1]
    beta: float
    store: Store
    spectral_scale: float  # of the Fourier grid
    hartley: Floats  # real minus imaginary part of the PSF's spectrum on the whole grid, to within a factor


@kernel
def convolver_for(psf: Floats, beta: float, store: Store) -> Convolver:
    """An empty `psf` gives a placeholder."""
    if psf.size == 0:
        return Convolver(psf, beta, store, beta, psf)
    assign(store, psf, beta)
    scale = max(_SPECTRAL_RATIO * beta, NODES * STEP / np.pi)  # the grid must end below the Nyquist frequency
    signed = np.empty(psf.shape)
    for n2 in range(psf.shape[0]):
        for n1 in range(psf.shape[1]):
            signed[n2, n1] = -psf[n2, n1] if (n1 + n2) & 2 else psf[n2, n1]
    basis = fourier_basis(psf.shape[0] - 1, beta, scale)
    return Convolver(psf, beta, store, scale, np.dot(basis.T, np.dot(signed, basis)))


@kernel
def fourier_basis(order: int, scale: float, spectral_scale: float) -> Floats:
    """Shapelets are their own Fourier transforms, at the inverse scale and to within a phase."""
    return pixel_basis(order, 2 * NODES, NODES - 0.5, spectral_scale / (STEP * scale))
