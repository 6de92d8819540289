"""The weighted pseudo-inverse at one centre and scale: f = (P^T M^T W M P)^-1 P^T M^T W d."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to, pixel_basis
from shapedecon.algebra.linalg import factorise
from shapedecon.jit import kernel
from shapedecon.jit.lanes import LANES, at_least, fma, load, spread, store
from shapedecon.jit.matrices import combine, product, transposed
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.grid import gamma_at
from shapedecon.measurement.deconvolution.normal import add_pixels, project, separable_normal
from shapedecon.measurement.deconvolution.templates import templates_at
from shapedecon.measurement.pixels.drawn import Disc, Series, hidden_pixels, patch_around, weighted_pixels
from shapedecon.measurement.pixels.stamp import FEW_MASKED, UNIFORM, Stamp
from shapedecon.records import Floats

# The basis counts as orthonormal if chi-squared errs by less. So do the coefficients, in their own errors.
_CHI2_ERROR = 0.02
_UNDETERMINED = 1e-10  # the share of a unit template that must fall on unmasked pixels


class Model(NamedTuple):
    """What is fitted, apart from the scale."""

    x: float
    y: float
    n_f: int
    n_h: int
    alpha_is_gamma: bool


class Solution(NamedTuple):
    """factor @ f = projections. The projections have unit noise; the leading rows solve lower orders."""

    projections: Floats
    factor: Floats


@kernel
def solve(stamp: Stamp, convolver: Convolver, model: Model, position: float) -> Solution:
    ny, nx = stamp.data.shape
    gamma, count = gamma_at(position, convolver.beta), modes_up_to(model.n_f)
    templates = templates_at(convolver, position, model.n_f, model.n_h, model.alpha_is_gamma)
    along_x = transposed(pixel_basis(model.n_h, nx, model.x, gamma))
    along_y = transposed(pixel_basis(model.n_h, ny, model.y, gamma))
    # The brighter the object, the farther out its wings still count.
    signal = max(stamp.total - stamp.good, 3.0 * math.sqrt(stamp.good))
    disc = Disc(model.x, model.y, gamma * (math.sqrt(2.0 * model.n_f + 1.0) + 0.3 * math.log(signal)))
    series, patch = templates.series, patch_around(stamp, disc)
    images = series.amplitudes.shape[1]
    if stamp.weighting > FEW_MASKED:
        normal = np.zeros((images, images))
        add_pixels(normal, 1.0, series, along_x, along_y, weighted_pixels(stamp, patch, disc))
        vector = normal[:count, images - 1].copy()
    else:
        vector = _overlaps(series, project(stamp.white, along_x, along_y))[:count]
        if _orthonormality_error(templates.power, vector, along_x, along_y) > _CHI2_ERROR:
            normal = separable_normal(series, along_x, along_y)
        elif stamp.weighting == UNIFORM:
            return Solution(vector, templates.factor)
        else:
            normal = np.zeros((images, images))
            for mode in range(count):
                normal[mode, mode] = 1.0
        if stamp.weighting == FEW_MASKED:
            add_pixels(normal, -1.0, series, along_x, along_y, hidden_pixels(stamp, stamp.white, patch, disc))
    factorise(normal, vector, _UNDETERMINED)
    return Solution(vector, product(normal[:count], templates.factor))


@kernel
def _overlaps(series: Series, square: Floats) -> Floats:
    """Each template's scalar product with the coefficients [n2, n1]."""
    terms = np.empty(len(series.amplitudes))
    for n1 in range(len(square)):
        for n2 in range(len(square) - n1):
            terms[np.uint64(series.starts[n1] + n2)] = square[n2, n1]
    return combine(terms, series.amplitudes)


@kernel
def chi2_at(stamp: Stamp, solution: Solution, order: int) -> float:
    explained = 0.0
    for mode in range(modes_up_to(order)):
        explained += solution.projections[mode] ** 2
    return stamp.total - explained


@kernel
def chi2_resolution(stamp: Stamp, chi2: float) -> float:
    """A change of chi-squared too small to matter: beside the noise, the model's misfit, or rounding."""
    misfit = chi2 - stamp.good - 4.0 * math.sqrt(2.0 * stamp.good)
    return 0.25 + 0.01 * max(misfit, 0.0) + 1e-14 * stamp.total


@kernel
def chi2_limit(stamp: Stamp, freedom: int, sigmas: float) -> float:
    """What chi-squared exceeds as rarely as a Gaussian exceeds `sigmas` (Wilson and Hilferty 1931)."""
    if freedom <= 0:
        return math.inf
    variance = 2.0 / (9.0 * freedom)
    return freedom * (1.0 - variance + sigmas * math.sqrt(variance)) ** 3 + 1e-13 * stamp.total


@kernel
def _orthonormality_error(power: Floats, projections: Floats, along_x: Floats, along_y: Floats) -> float:
    """An estimate of the error in chi-squared from the stamp's edge and from coarse sampling."""
    defects = np.zeros(along_x.shape[1])
    for basis in (along_x, along_y):
        for n in range(0, defects.size, LANES):
            defect = spread(-1.0)
            for pixel in range(len(basis)):
                defect = fma(load(basis, (pixel, n)), load(basis, (pixel, n)), defect)
            store(defects, n, at_least(at_least(defect, -1.0 * defect), load(defects, n)))
    lost, error = combine(defects, power), 0.0
    for mode in range(projections.size):
        error += (1.0 + projections[mode] ** 2) * lost[mode]
    return error
