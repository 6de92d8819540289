"""Add all other modes in the profile's ellipse, as strongly as the prior and the galaxy's evidence allow."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.columns import MODEL_DETAIL_ORDER
from shapedecon.jit import kernel
from shapedecon.measurement.linalg import back_substitute, factorise
from shapedecon.measurement.model.equations import Equations
from shapedecon.measurement.model.profile import Belief, add_belief
from shapedecon.measurement.model.spectra import (
    LOG_FLUX,
    LOG_RADIUS,
    NO_DETAIL,
    PARAMETERS,
    Basis,
    major_axis,
)
from shapedecon.measurement.model.tables import DETAIL_SCALE, Tables
from shapedecon.records import Floats

# The rms of the detail, relative to the light of a disc, at each level from smooth to clumpy.
LEVELS = (0.01, 0.3, 1.0, 2.5, 6.0)
_FAINTEST = 15.0  # the S/N below which there is no detail to see
_FINEST, _WIDEST = 0.4, 3.0  # its scale is at least this many PSF sizes, but at most this many radii


class Detail(NamedTuple):
    change: Floats  # of each unknown of `Spectra`; 0 for those of the ellipse and the concentration
    evidence: Floats  # the logarithm of each level's likelihood, up to a constant
    shares: Floats  # each level's probability, given the data
    factors: Floats  # [level]: the Cholesky factor of all unknowns' precision, in reverse order


@kernel
def detail_basis(params: Floats, snr: float, psf_size: float) -> Basis:
    """Modes that are much finer than the PSF, or much fainter than the noise, would add nothing."""
    if snr < _FAINTEST:
        return NO_DETAIL
    scale = min(math.hypot(DETAIL_SCALE, _FINEST * psf_size / math.exp(params[LOG_RADIUS])), _WIDEST)
    resolved = 3.0 + 8.0 * scale * major_axis(params, 0.0) / psf_size
    return Basis(int(min(2.2 * math.log2(snr / 6.0), resolved, MODEL_DETAIL_ORDER)), scale)


@kernel
def fit_detail(
    equations: Equations, order: int, params: Floats, belief: Belief, shares: Floats, tables: Tables
) -> Detail:
    """The average of the levels' solutions, each weighted by its probability. `shares` are the prior's."""
    modes, levels = modes_up_to(order), 1 if order < 0 else len(LEVELS)
    count, linear = PARAMETERS + modes, PARAMETERS + modes - LOG_FLUX
    normal, vector = equations.normal.copy(), equations.vector.copy()
    add_belief(normal, vector, params, belief)
    factors, solutions = np.empty((levels, count, count)), np.zeros((levels, count))
    evidence, weights, highest = np.zeros(len(LEVELS)), np.empty(levels), -math.inf
    for level in range(levels):
        # In reverse order, the leading block is the linear fit in a fixed ellipse.
        factor, projections, last = factors[level], np.empty(count), count - 1
        for j in range(count):
            projections[last - j] = vector[j]
            for i in range(count):
                factor[last - j, last - i] = normal[j, i]
            factor[last - j, last - j] *= 1.0 + 1e-12  # without noise, rounding would outweigh the prior
        for j in range(modes):
            for i in range(modes):
                factor[modes - 1 - j, modes - 1 - i] += tables.precisions[order, j, i] / LEVELS[level] ** 2
        factorise(factor, projections, 0.0)
        solution = back_substitute(factor, projections, linear if modes else 0)
        for j in range(solution.size):
            solutions[level, last - j] = solution[j]
        for j in range(count if modes else 0):
            evidence[level] += 0.5 * projections[j] ** 2 - math.log(factor[j, j])
        evidence[level] -= modes * math.log(LEVELS[level])
        weights[level] = evidence[level] + (math.log(shares[level]) if modes else 0.0)
        highest = max(highest, weights[level])
    total = 0.0
    for level in range(levels):
        weights[level] = math.exp(weights[level] - highest)
        total += weights[level]
    for level in range(levels):
        weights[level] /= total
    return Detail(np.dot(weights, solutions), evidence, weights, factors)


@kernel
def error_of(gradient: Floats, detail: Detail) -> float:
    """Of a quantity that has this gradient in the unknowns, when all of them are free."""
    count, variance = gradient.size, 0.0
    for level in range(detail.shares.size):
        factor, rest = detail.factors[level], gradient[::-1].copy()
        for j in range(count):
            value = rest[j] / factor[j, j]
            variance += detail.shares[level] * value * value
            for i in range(j + 1, count):
                rest[i] -= value * factor[j, i]
    return math.sqrt(variance)
