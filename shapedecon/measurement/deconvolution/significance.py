"""The significance check: does chi-squared fall from order n - 2 to n, each at its own best scale?"""

import math

from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.convolver import Convolver
from shapedecon.measurement.deconvolution.polish import Optimum, optimum_at, polish
from shapedecon.measurement.deconvolution.scan import minimise, start_scan
from shapedecon.measurement.deconvolution.solve import Model, chi2_limit
from shapedecon.measurement.locate import Source
from shapedecon.measurement.stamp import (
    CORRELATED,
    Stamp,
    missing_shares,
    weights_are_mild,
    with_equal_weights,
)

_SMALL_MOVE = 0.1  # of the PSF's scale
_CLEARLY_BELOW = 0.6  # of the limit: the full fit could not lift such a fall over it
_MOST_LOST = 0.03  # of the object, in wide masks or beyond the stamp, for a rough scan


@kernel
def check_orders(
    stamp: Stamp, convolver: Convolver, source: Source, guess: int, highest: float, sigmas: float
) -> tuple[Optimum, int]:
    """The best centre and scale at order `guess`, and the highest significant order up to `guess` + 2."""
    x, y, order, n_g = source.x, source.y, guess + 2, convolver.psf.shape[0] - 1
    # Mild weights, correlation and distant masks hardly move the best scale. So a rough scan goes without
    # them, and only what it finds is fitted in full.
    lost, _ = missing_shares(stamp, x, y, source.size)
    rough = lost < _MOST_LOST and weights_are_mild(stamp)
    trusted = not (rough and stamp.weighting == CORRELATED)
    scanned, model = with_equal_weights(stamp) if rough else stamp, Model(x, y, order, order + n_g, False)
    scan = start_scan(scanned, convolver, model, False, source.size if rough else 0.0, int(highest))
    above, below = minimise(scanned, convolver, scan, order), minimise(scanned, convolver, scan, guess)
    at_guess = start = optimum_at(stamp, convolver, x, y, below.position, guess)
    upper = math.inf  # chi-squared of the full fit at `order`, once it is known
    while order >= 4:
        limit, lower = chi2_limit(stamp, 2 * order + 1, sigmas), start
        if trusted and not below.between_nodes and below.chi2 - above.chi2 < _CLEARLY_BELOW * limit:
            upper = math.inf
        else:
            if order < guess + 2:
                lower = start = optimum_at(stamp, convolver, x, y, below.position, order - 2)
            expected = min(upper, start.chi2_above - (scan.chi2[order, below.node] - above.chi2))
            # What the higher order gains may be no more than an error in the centre.
            if below.between_nodes or start.chi2 - min(expected, start.chi2_above) > limit:
                lower = polish(stamp, convolver, start, order - 2, highest)
            fall, gain = lower.chi2 - min(upper, lower.chi2_above), start.chi2 - lower.chi2
            undecided = upper == math.inf and (fall <= limit or gain > 3.0 * fall)
            if undecided and (lower.chi2 - expected > _CLEARLY_BELOW * limit or not trusted):
                fall = max(
                    fall,
                    lower.chi2 - optimum_at(stamp, convolver, x, y, above.position, order - 2).chi2_above,
                )
            # A model that is too simple also gains a little by leaving the centroid; that move is not kept.
            small = math.hypot(lower.x - x, lower.y - y) < _SMALL_MOVE * convolver.beta
            if order == guess + 2 and (small or gain > 3.0 * max(fall, limit)):
                at_guess = lower
            if fall > limit:
                break
            upper = lower.chi2
        order, above = order - 2, below
        if order >= 4:
            below = minimise(scanned, convolver, scan, order - 2)
    return at_guess, order
