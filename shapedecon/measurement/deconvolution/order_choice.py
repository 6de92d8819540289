"""The order and scale of the decomposition, as each of the paper's methods chooses them."""

from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.config.schema import Config
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.decomposition import decomposition_chi2
from shapedecon.measurement.deconvolution.grid import gamma_at
from shapedecon.measurement.deconvolution.scan import minimise, start_scan
from shapedecon.measurement.deconvolution.solve import Model, Solution, chi2_at, chi2_limit, solve
from shapedecon.measurement.stamp import Stamp
from shapedecon.methods import METHODS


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


def fit_options(config: Config) -> FitOptions:
    return FitOptions(
        *METHODS[config.method][1:],
        convolved_criterion=config.scale.criterion == "convolved",
        plain_inverse=config.fit.pseudo_inverse == "plain",
        sigmas=float(config.fit.significance),
        extra_orders=config.fit.extra_orders,
    )


@kernel
def choose_decomposition(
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
        complete = is_complete(trial, complete_order - model.n_f, guess)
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
def is_complete(model: Model, n_g: int, guess: int) -> bool:
    """Whether this is the model that the significance check fitted."""
    return model.n_f == guess and model.n_h >= guess + n_g and not model.alpha_is_gamma
