"""Deconvolve one galaxy by any of the paper's methods, and write its part of the catalogue row."""

import math
from typing import Any, NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.moments import central_quadrupoles, moment_matrix
from shapedecon.flags import Flag, Warn
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.decomposition import decompose, decomposition_chi2
from shapedecon.measurement.deconvolution.grid import (
    HIGHEST_NODE,
    LOWEST_NODE,
    alpha_at,
    gamma_at,
    position_of,
)
from shapedecon.measurement.deconvolution.polish import free_noise_root
from shapedecon.measurement.deconvolution.scan import minimise, start_scan
from shapedecon.measurement.deconvolution.significance import check_orders
from shapedecon.measurement.deconvolution.solve import Model, Solution, chi2_at, chi2_limit, solve
from shapedecon.measurement.deconvolution.templates import templates_at
from shapedecon.measurement.frame import Frame, sky_stokes
from shapedecon.measurement.linalg import back_substitute, invert_upper, rank
from shapedecon.measurement.locate import Source
from shapedecon.measurement.stamp import Stamp
from shapedecon.records import Floats

_CENTROID, _SINGULAR = int(Flag.CENTROID), int(Flag.SINGULAR)
_BAD_FLUX, _BAD_SIZE = int(Flag.BAD_FLUX), int(Flag.BAD_SIZE)
_POOR_FIT, _EDGE, _UNPHYSICAL_SHAPE = int(Warn.POOR_FIT), int(Warn.EDGE), int(Warn.UNPHYSICAL_SHAPE)
_SCALE_MATCHED = int(Warn.SCALE_MATCHED)
_SCALE_AT_MIN, _SCALE_AT_MAX = int(Warn.SCALE_AT_MIN), int(Warn.SCALE_AT_MAX)


class FitOptions(NamedTuple):
    """A row of `methods.METHODS`, and the configuration's choices."""

    decomposition_order: tuple[int, int, int]
    galaxy_order: tuple[int, int, int]
    order_may_rise: bool
    alpha_is_gamma: bool
    convolved_criterion: bool
    plain_inverse: bool
    sigmas: float
    extra_orders: int


@kernel
def deconvolve(
    stamp: Stamp,
    source: Source,
    convolver: Convolver,
    psf_variance: float,
    frame: Frame,
    options: FitOptions,
    guess: int,
    alpha_max: float,
    row: Any,
) -> tuple[Floats, Floats]:
    """Fill `row`, and return the coefficients and their errors, which are empty if there are none."""
    ny, nx = stamp.data.shape
    beta, n_g = convolver.beta, convolver.psf.shape[0] - 1
    widest = math.sqrt(max((0.25 * max(nx, ny)) ** 2 - beta * beta, beta * beta))
    highest = min(max(position_of(min(alpha_max, widest), beta), float(LOWEST_NODE)), float(HIGHEST_NODE))
    optimum, row.NMAX_SIG = check_orders(stamp, convolver, source, guess, highest, options.sigmas)

    n_h, n_f = _order(options.decomposition_order, n_g, guess), _order(options.galaxy_order, n_g, guess)
    first = Model(optimum.x, optimum.y, n_f, max(n_h, n_f), options.alpha_is_gamma)
    model, position, solution = _choose_decomposition(
        stamp, convolver, options, first, guess, optimum.position, highest
    )
    own_scale = _is_complete(first, n_g, guess) and not options.convolved_criterion
    if own_scale and not _is_physical(solution, n_f, alpha_at(position, beta)):
        # In noise, too wide a model with a negative skirt often fits a shade better than the true one.
        matched = position_of(math.sqrt(max(source.size**2 - psf_variance, 0.0)), beta)
        matched = float(min(max(math.floor(matched + 0.5), LOWEST_NODE), int(highest)))
        other = _choose_decomposition(stamp, convolver, options, first, guess, matched, highest)
        if chi2_at(stamp, other[2], n_f) - chi2_at(stamp, solution, n_f) < options.sigmas**2:
            model, position, solution = other
            row.WARNINGS |= _SCALE_MATCHED
    gamma = gamma_at(position, beta)
    alpha = gamma if options.alpha_is_gamma else alpha_at(position, beta)
    row.X, row.Y, row.ALPHA, row.GAMMA, row.NMAX_F, row.NMAX_H = (
        model.x,
        model.y,
        alpha,
        gamma,
        n_f,
        model.n_h,
    )
    margin = min(model.x, nx - 1 - model.x, model.y, ny - 1 - model.y) + 0.5
    row.WARNINGS |= _EDGE * (margin < 2.5 * gamma)
    row.WARNINGS |= _SCALE_AT_MIN * (position <= LOWEST_NODE) | _SCALE_AT_MAX * (position >= int(highest))

    count, chi2 = modes_up_to(n_f), chi2_at(stamp, solution, n_f)
    factor = _leading_block(solution.factor, count)
    root, determined = invert_upper(factor), rank(factor) == count
    coeffs = np.dot(root, solution.projections[:count])
    if options.plain_inverse:
        templates = templates_at(convolver, position, n_f, model.n_h, options.alpha_is_gamma)
        pseudo_inverse = np.dot(invert_upper(templates.factor), templates.basis)
        convolved, convolved_root = decompose(stamp, model.x, model.y, gamma, model.n_h)
        coeffs, root = np.dot(pseudo_inverse, convolved), np.dot(pseudo_inverse, convolved_root)
        determined &= rank(convolved_root) == convolved.size
        fitted = np.dot(factor, coeffs)
        for mode in range(coeffs.size):
            chi2 += (fitted[mode] - solution.projections[mode]) ** 2
    freedom = stamp.good - coeffs.size
    if not determined or freedom <= 0:
        row.FLAGS |= _SINGULAR
        return np.empty(0), np.empty(0)
    row.CHI2 = max(chi2, 0.0) / freedom
    row.WARNINGS |= _POOR_FIT * (chi2 > chi2_limit(stamp, freedom, options.sigmas))

    matrix = moment_matrix(n_f, alpha)
    if solution.projections.size > count and not options.plain_inverse:
        noise = np.dot(moment_matrix(n_f + 2, alpha), free_noise_root(solution, n_f))
    else:
        noise = np.dot(matrix, root)
    moments = np.dot(matrix, coeffs)
    _write_moments(row, moments, noise, stamp.noise, frame)
    # A model whose light lies far from the object's peak has taken in a neighbour.
    drift = math.hypot(
        model.x + moments[1] / moments[0] - source.x, model.y + moments[2] / moments[0] - source.y
    )
    row.FLAGS |= _CENTROID * (margin < 0.0 or (moments[0] > 0.0 and drift > 2.0 + 2.0 * source.size))
    errors = np.empty(coeffs.size)
    for mode in range(coeffs.size):
        coeffs[mode] *= stamp.noise
        errors[mode] = stamp.noise * math.sqrt(np.dot(root[mode], root[mode]))
    return coeffs, errors


@kernel
def _is_complete(model: Model, n_g: int, guess: int) -> bool:
    """Whether this is the model that the significance check fitted."""
    return model.n_f == guess and model.n_h >= guess + n_g and not model.alpha_is_gamma


@kernel
def _is_physical(solution: Solution, order: int, alpha: float) -> bool:
    coeffs = back_substitute(solution.factor, solution.projections, modes_up_to(order))
    moments = np.dot(moment_matrix(order, alpha), coeffs)
    q11, q12, q22 = central_quadrupoles(moments)
    return moments[0] > 0.0 and q11 > 0.0 and q11 * q22 > q12 * q12


@kernel
def _leading_block(matrix: Floats, count: int) -> Floats:
    block = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            block[i, j] = matrix[i, j]
    return block


@kernel
def _order(rule: tuple[int, int, int], n_g: int, guess: int) -> int:
    return rule[0] * n_g + rule[1] * guess + rule[2]


@kernel
def _choose_decomposition(
    stamp: Stamp,
    convolver: Convolver,
    options: FitOptions,
    model: Model,
    guess: int,
    known: float,
    highest: float,
) -> tuple[Model, float, Solution]:
    """Raise n_h while chi-squared is too high and still falls, choosing the scale at each order.

    `known` is the best scale of the complete model P f at order `guess`.
    """
    complete_order = model.n_f + convolver.psf.shape[0] - 1
    accepted, accepted_chi2, accepted_freedom = (
        (model, known, Solution(np.empty(0), np.empty((0, 0)))),
        0.0,
        0,
    )
    for n_h in range(model.n_h, max(complete_order + options.extra_orders, model.n_h) + 1, 2):
        trial = Model(model.x, model.y, model.n_f, n_h, model.alpha_is_gamma)
        # Two more orders tell how the freedom of centre and scale adds to the errors.
        extended = Model(model.x, model.y, model.n_f + 2, complete_order + 2, False)
        complete = _is_complete(trial, complete_order - model.n_f, guess)
        scale_known = complete and not options.convolved_criterion
        position = known
        if not scale_known:
            scan = start_scan(
                stamp, convolver, trial, options.convolved_criterion, np.empty((0, 0)), int(highest)
            )
            position = minimise(stamp, convolver, scan, model.n_f).position
        reuse = complete and n_h > model.n_h and position == accepted[1] and n_h - 2 >= complete_order
        solution = (
            accepted[2] if reuse else solve(stamp, convolver, extended if complete else trial, position, True)
        )
        if not options.order_may_rise:
            return trial, position, solution
        # The decomposition contains the model, so it needs no test of its own if the model fits.
        model_limit = chi2_limit(stamp, stamp.good - modes_up_to(model.n_f), options.sigmas)
        if chi2_at(stamp, solution, model.n_f) <= model_limit:
            return trial, position, solution
        chi2, freedom = decomposition_chi2(stamp, model.x, model.y, gamma_at(position, convolver.beta), n_h)
        fall_limit = chi2_limit(stamp, accepted_freedom - freedom, options.sigmas)
        if n_h > model.n_h and accepted_chi2 - chi2 <= fall_limit:
            break
        accepted, accepted_chi2, accepted_freedom = (trial, position, solution), chi2, freedom
        if chi2 <= chi2_limit(stamp, freedom, options.sigmas):
            break
    return accepted


@kernel
def _write_moments(row: Any, moments: Floats, noise: Floats, unit: float, frame: Frame) -> None:
    """Each column of `noise` is the change of the moments under one independent unit of noise."""
    flux = moments[0]
    q11, q12, q22 = central_quadrupoles(moments)
    row.FLUX, row.Q11, row.Q12, row.Q22 = flux * unit, q11, q12, q22
    trace, plus, cross = sky_stokes(frame, q11, q12, q22)
    if not (flux > 0.0 and trace > 0.0):
        row.FLAGS |= _BAD_SIZE if flux > 0.0 else _BAD_FLUX
        return
    row.G1, row.G2 = 0.5 * plus / trace, 0.5 * cross / trace
    row.WARNINGS |= _UNPHYSICAL_SHAPE * (math.hypot(plus, cross) >= trace)
    variance_1 = variance_2 = 0.0
    x, y = moments[1] / flux, moments[2] / flux
    for i in range(noise.shape[1]):
        d_trace, d_plus, d_cross = sky_stokes(
            frame,
            noise[3, i] - 2.0 * x * noise[1, i] + x * x * noise[0, i],
            noise[4, i] - x * noise[2, i] - y * noise[1, i] + x * y * noise[0, i],
            noise[5, i] - 2.0 * y * noise[2, i] + y * y * noise[0, i],
        )
        variance_1 += (d_plus - plus * d_trace / trace) ** 2
        variance_2 += (d_cross - cross * d_trace / trace) ** 2
    norm = 0.5 / (flux * trace)
    row.G1_ERR, row.G2_ERR = norm * math.sqrt(variance_1), norm * math.sqrt(variance_2)
