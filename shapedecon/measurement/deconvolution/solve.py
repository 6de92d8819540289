"""The weighted pseudo-inverse at one centre and scale: f = (P^T M^T W M P)^-1 P^T M^T W d."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to, pixel_basis
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.grid import gamma_at
from shapedecon.measurement.deconvolution.normal import drawn_normal, project, remove_masked, separable_normal
from shapedecon.measurement.deconvolution.templates import templates_at
from shapedecon.measurement.linalg import factorise, identity
from shapedecon.measurement.stamp import FEW_MASKED, UNIFORM, Stamp
from shapedecon.records import Floats

_FINAL_CHI2_ERROR = 0.02  # the coefficients then move by at most this share of their errors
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
def solve(stamp: Stamp, convolver: Convolver, model: Model, position: float, final: bool) -> Solution:
    """The basis counts as orthonormal where that is close enough for a search or a `final` fit."""
    ny, nx = stamp.data.shape
    gamma = gamma_at(position, convolver.beta)
    templates = templates_at(convolver, position, model.n_f, model.n_h, model.alpha_is_gamma)
    along_x, along_y = pixel_basis(model.n_h, nx, model.x, gamma), pixel_basis(model.n_h, ny, model.y, gamma)
    if stamp.weighting > FEW_MASKED:
        # The brighter the object, the farther out its wings still count.
        signal = max(stamp.total - stamp.good, 3.0 * math.sqrt(stamp.good))
        radius = gamma * (math.sqrt(2.0 * model.n_f + 1.0) + 0.3 * math.log(signal))
        normal, vector = drawn_normal(stamp, templates.basis, along_x, along_y, model.x, model.y, radius)
    else:
        vector = np.dot(templates.basis, project(stamp.white, along_x, along_y))
        tolerance = 2.0 * chi2_resolution(stamp, stamp.total - np.dot(vector, vector))
        error = _orthonormality_error(templates.power, vector, along_x, along_y)
        orthonormal = error < (_FINAL_CHI2_ERROR if final else tolerance)
        if orthonormal and stamp.weighting == UNIFORM:
            return Solution(vector, templates.factor)
        normal = identity(vector.size) if orthonormal else separable_normal(templates.basis, along_x, along_y)
        if stamp.weighting == FEW_MASKED:
            remove_masked(normal, stamp, templates.basis, along_x, along_y)
    factorise(normal, vector, _UNDETERMINED)
    return Solution(vector, np.dot(normal, templates.factor))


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
    defects = np.zeros(along_x.shape[0])
    for basis in (along_x, along_y):
        norms = np.dot(basis * basis, np.ones(basis.shape[1]))
        for n in range(defects.size):
            defects[n] = max(defects[n], abs(1.0 - norms[n]))
    lost = np.dot(power, defects)
    error = 0.0
    for mode in range(lost.size):
        error += (1.0 + projections[mode] ** 2) * lost[mode]
    return error
