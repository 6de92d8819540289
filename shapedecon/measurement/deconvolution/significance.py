"""The significance check: does chi-squared fall from order n - 2 to n, each at its own best scale?"""

from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.polish import Optimum, polish
from shapedecon.measurement.deconvolution.scan import minimise, start_scan
from shapedecon.measurement.deconvolution.solve import Model, chi2_limit
from shapedecon.measurement.deconvolution.templates import Convolver
from shapedecon.measurement.stamp import Stamp


@kernel
def check_orders(
    stamp: Stamp, convolver: Convolver, x: float, y: float, guess: int, highest: float, sigmas: float
) -> tuple[Optimum, int]:
    """The best centre and scale at order `guess`, and the highest significant order up to `guess` + 2."""
    order = guess + 2
    model = Model(x, y, order, order + convolver.psf.shape[0] - 1, False)
    scan = start_scan(stamp, convolver, model, False, int(highest))
    upper_chi2 = minimise(stamp, convolver, scan, order).chi2
    at_guess = Optimum(x, y, highest, upper_chi2, upper_chi2)
    while order >= 4:
        limit = chi2_limit(stamp, 2 * order + 1, sigmas)
        minimum = minimise(stamp, convolver, scan, order - 2)
        lower = Optimum(x, y, minimum.position, minimum.chi2, scan.chi2[order, minimum.node])
        # What the higher order gains may be no more than an error in the centre.
        if minimum.between_nodes or lower.chi2 - min(upper_chi2, lower.chi2_above) > limit:
            lower = polish(stamp, convolver, lower, order - 2, highest)
        if order == guess + 2:
            at_guess = lower
        if lower.chi2 - min(upper_chi2, lower.chi2_above) > limit:
            break
        order, upper_chi2 = order - 2, lower.chi2
    return at_guess, order
