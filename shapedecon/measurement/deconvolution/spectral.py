"""Chi-squared of P f in Fourier space: a quick stand-in for the scan, which needs no P.

With equal weights and an object well inside its stamp, the fit is a plain decomposition of the spectrum,
weighted by the PSF's power. Hartley transforms keep it real.
"""

import math

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver, fourier_basis
from shapedecon.measurement.deconvolution.grid import alpha_at
from shapedecon.measurement.deconvolution.normal import normal_by_axis, project
from shapedecon.measurement.deconvolution.store import SPECTRAL_FACTORS, claim
from shapedecon.measurement.fourier import HALF_BOX, NODES, transform
from shapedecon.measurement.frame import PIXEL_FRAME
from shapedecon.measurement.linalg import factorise, invert_upper
from shapedecon.measurement.locate import Source
from shapedecon.measurement.stamp import UNIFORM, Stamp
from shapedecon.records import Floats

_LAST = 2 * NODES - 1  # index i of the grid holds k, and index _LAST - i holds -k
_CLEARANCE = 2.0  # object sizes between the outermost ripple of a model and the edge


@kernel
def matched_spectrum(stamp: Stamp, convolver: Convolver, source: Source, order: int) -> Floats:
    """The stamp's spectrum times the PSF's conjugate, in units of its noise; empty if it cannot stand in."""
    ny, nx = stamp.data.shape
    half_box = HALF_BOX * convolver.spectral_scale
    room = min(source.x, nx - 1 - source.x, source.y, ny - 1 - source.y, half_box)
    if stamp.weighting != UNIFORM or room < source.size * (math.sqrt(2.0 * order + 1.0) + _CLEARANCE):
        return np.empty((0, 0))
    spectrum = transform(stamp.data, source.x, source.y, convolver.spectral_scale, PIXEL_FRAME)
    matched, psf, unit = np.empty((2 * NODES, 2 * NODES)), convolver.hartley, 0.25 / half_box
    for v in range(2 * NODES):
        for u in range(NODES):
            ahead, behind = psf[v, NODES + u], psf[_LAST - v, NODES - 1 - u]
            value = spectrum[v, u] * complex(unit * (ahead + behind), unit * (ahead - behind))
            matched[v, NODES + u], matched[_LAST - v, NODES - 1 - u] = (
                value.real - value.imag,
                value.real + value.imag,
            )
    return matched


@kernel
def spectral_projections(matched: Floats, convolver: Convolver, order: int, node: int) -> Floats:
    """Like `Solution.projections`, to within signs."""
    count = modes_up_to(order)
    basis = fourier_basis(order, alpha_at(float(node), convolver.beta), convolver.spectral_scale)
    memory, filled = claim(convolver.store, SPECTRAL_FACTORS, order, node, count * count)
    if not filled:
        psf, power = convolver.hartley, np.empty(matched.shape)
        for v in range(2 * NODES):
            for u in range(2 * NODES):
                power[v, u] = 0.5 * (psf[v, u] ** 2 + psf[_LAST - v, _LAST - u] ** 2)
        normal = normal_by_axis(power, basis, basis)
        factorise(normal, np.zeros(count), 1e-11 * normal[0, 0])
        for index, value in enumerate(invert_upper(normal).flat):
            memory[index] = value
    return np.dot(project(matched, basis, basis), memory.reshape(count, count))
