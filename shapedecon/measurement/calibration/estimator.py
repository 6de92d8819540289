"""The weighted ellipticity and its response to shear, from the modes at a peak.

After FPFS and AnaCal (Li, Mandelbaum and others) and metacalibration (Sheldon and Huff). Two sets of modes go
in, both in units of the noise of mode (0, 0). The estimate is made on the *measured* ones. Its response is
its derivative along the shear of the *responsive* ones, which hold the same light and independent noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shapedecon.algebra.operators import SHEAR_1, SHIFT_X, SHIFT_Y, variations
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.peak import FLUX, XX, XY, YY, X, Y, curvature_of, solve
from shapedecon.measurement.calibration.weight import Weighting, weight_of
from shapedecon.measurement.frame import Frame, turn_to_sky
from shapedecon.records import Floats

MEASURED_ORDER, RESPONSIVE_ORDER = 3, 4
E1, E2, R11, R12, R21, R22, WEIGHT = range(7)
_ROOT_HALF = math.sqrt(0.5)


class Anchor(NamedTuple):
    """What the shear leaves in place.

    A stamp has a fixed origin, from which the peak lies (dx, dy) window scales away. A detection has none.
    """

    fixed: bool
    dx: float
    dy: float


NO_ANCHOR = Anchor(False, 0.0, 0.0)


@kernel
def add_estimate(
    measured: Floats, responsive: Floats, anchor: Anchor, share: float, weighting: Weighting, result: Floats
) -> None:
    """Add `share` of the estimate to `result`. The modes are packed, about the peak of the measured ones."""
    weight = weight_of(measured, weighting)
    if weight.value == 0.0:
        return
    damped = measured[FLUX] + weighting.damping
    shape = (_ROOT_HALF * (measured[XX] - measured[YY]) / damped, measured[XY] / damped)
    result[E1] += share * weight.value * shape[0]
    result[E2] += share * weight.value * shape[1]
    result[WEIGHT] += share * weight.value

    moving, changing = variations(measured, MEASURED_ORDER), variations(responsive, RESPONSIVE_ORDER)
    for component in range(2):
        change = _change_at_peak(moving, changing, anchor, component)
        d_weight = np.dot(weight.slopes, change)
        if not anchor.fixed:
            d_weight += weight.value * _density_change(measured, responsive, component)
        d_quadrupole = (_ROOT_HALF * (change[XX] - change[YY]), change[XY])
        for axis in range(2):
            d_shape = (d_quadrupole[axis] - shape[axis] * change[FLUX]) / damped
            result[R11 + 2 * axis + component] += share * (weight.value * d_shape + d_weight * shape[axis])


@kernel
def store_estimate(result: Floats, frame: Frame, row: Any) -> None:
    """Turn it to the sky, and write it into a catalogue row."""
    row.CAL_E1, row.CAL_E2 = turn_to_sky(frame, result[E1], result[E2])
    r11, r21 = turn_to_sky(frame, result[R11], result[R21])
    r12, r22 = turn_to_sky(frame, result[R12], result[R22])
    row.CAL_R11, row.CAL_R12 = turn_to_sky(frame, r11, r12)
    row.CAL_R21, row.CAL_R22 = turn_to_sky(frame, r21, r22)
    row.CAL_WEIGHT = result[WEIGHT]


@kernel
def _change_at_peak(moving: Floats, changing: Floats, anchor: Anchor, component: int) -> Floats:
    """How the modes up to order 2 change under one component of shear, as they follow the peak."""
    change = np.empty(YY + 1)
    # A shear about a fixed origin also carries the peak along.
    carry_x, carry_y = (anchor.dx, -anchor.dy) if component == 0 else (anchor.dy, anchor.dx)
    for mode in range(change.size):
        carried = carry_x * changing[SHIFT_X, mode] + carry_y * changing[SHIFT_Y, mode]
        change[mode] = changing[SHEAR_1 + component, mode] + carried
    follow_x, follow_y = solve(
        moving[SHIFT_X, X], moving[SHIFT_Y, X], moving[SHIFT_Y, Y], change[X], change[Y]
    )
    for mode in range(change.size):
        change[mode] -= follow_x * moving[SHIFT_X, mode] + follow_y * moving[SHIFT_Y, mode]
    return change


@kernel
def _density_change(measured: Floats, responsive: Floats, component: int) -> float:
    """d ln(density of peaks), after Kac and Rice: -tr(shear matrix H_measured^-1 H_responsive)."""
    t, r = curvature_of(measured), curvature_of(responsive)
    first_x, first_y = solve(t.xx, t.xy, t.yy, r.xx, r.xy)
    second_x, second_y = solve(t.xx, t.xy, t.yy, r.xy, r.yy)
    return second_y - first_x if component == 0 else -first_y - second_x
