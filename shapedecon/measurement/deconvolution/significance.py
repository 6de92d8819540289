"""The significance check: does chi-squared fall from order n - 2 to n, each at its own best scale?"""

import math

from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.polish import Optimum, polish
from shapedecon.measurement.deconvolution.scan import minimise, start_scan
from shapedecon.measurement.deconvolution.solve import Model, chi2_at, chi2_limit, solve
from shapedecon.measurement.deconvolution.spectral import matched_spectrum
from shapedecon.measurement.locate import Source
from shapedecon.measurement.stamp import CORRELATED, Stamp, weights_are_mild, with_equal_weights

_SMALL_MOVE = 0.1  # of the PSF's scale
_CLEARLY_BELOW = 0.6  # of the limit: the full fit could not lift such a fall over it


@kernel
def check_orders(
    stamp: Stamp, convolver: Convolver, source: Source, guess: int, highest: float, sigmas: float
) -> tuple[Optimum, int]:
    """The best centre and scale at order `guess`, and the highest significant order up to `guess` + 2."""
    x, y, order, n_g = source.x, source.y, guess + 2, convolver.psf.shape[0] - 1
    # Mild weights, correlation and distant edges hardly move the best scale. So a rough scan goes without
    # them, and only what it finds is fitted in full.
    mild = weights_are_mild(stamp)
    scanned = with_equal_weights(stamp) if mild else stamp
    matched = matched_spectrum(scanned, convolver, source, order)
    rough = mild or matched.size > 0
    scan = start_scan(
        scanned, convolver, Model(x, y, order, order + n_g, False), False, matched, int(highest)
    )
    above = minimise(scanned, convolver, scan, order)
    at_guess = upper = Optimum(x, y, above.position, above.chi2, math.nan)
    upper_is_rough, may_stay_rough = rough, rough and stamp.weighting != CORRELATED
    while order >= 4:
        limit = chi2_limit(stamp, 2 * order + 1, sigmas)
        below = minimise(scanned, convolver, scan, order - 2)
        lower = Optimum(x, y, below.position, below.chi2, scan.chi2[order, below.node])
        lower_is_rough = (
            may_stay_rough and not below.between_nodes and below.chi2 - above.chi2 < _CLEARLY_BELOW * limit
        )
        fall, kept = 0.0, lower
        if not lower_is_rough:
            if rough:
                lower = _refit(stamp, convolver, lower, order - 2, order)
            if upper_is_rough:
                upper = _refit(stamp, convolver, upper, order, order)
            # What the higher order gains may be no more than an error in the centre.
            kept = lower
            if below.between_nodes or lower.chi2 - min(upper.chi2, lower.chi2_above) > limit:
                lower = polish(stamp, convolver, lower, order - 2, highest)
            fall = lower.chi2 - min(upper.chi2, lower.chi2_above)
            # A model that is too simple also gains a little by leaving the centroid; that move is not kept.
            explained = kept.chi2 - lower.chi2 > 3.0 * max(fall, limit)
            if explained or math.hypot(lower.x - x, lower.y - y) < _SMALL_MOVE * convolver.beta:
                kept = lower
        if order == guess + 2:
            at_guess = kept
        if fall > limit:
            break
        order, above, upper, upper_is_rough = order - 2, below, lower, lower_is_rough
    return at_guess, order


@kernel
def _refit(stamp: Stamp, convolver: Convolver, point: Optimum, order: int, top: int) -> Optimum:
    model = Model(point.x, point.y, top, top + convolver.psf.shape[0] - 1, False)
    solution = solve(stamp, convolver, model, point.position, False)
    chi2, chi2_above = chi2_at(stamp, solution, order), chi2_at(stamp, solution, top)
    return Optimum(point.x, point.y, point.position, chi2, chi2_above)
