"""The weighted ellipticity and its response to shear, from the modes at a peak.

After FPFS and AnaCal (Li, Mandelbaum and others) and metacalibration (Sheldon and Huff). Two sets of modes go
in. The estimate is made on the *measured* ones. Its response is its derivative along the shear of the
*responsive* ones, which hold the same light and independent noise.
"""

from typing import Any

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.operators import SHEAR_1, SHIFT_X, SHIFT_Y, variations
from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.peak import YY, X, Y, curvature_of, solve
from shapedecon.measurement.calibration.peak_table import MEASURED_EXTRA, RESPONSIVE_EXTRA
from shapedecon.measurement.calibration.terms import BY_G1, BY_G2, VALUE, level_of, shape_terms
from shapedecon.measurement.calibration.weight import Weighting, weight_of
from shapedecon.measurement.frame import PIXEL_FRAME, frame_of, turn_to_sky
from shapedecon.records import Floats, Table

E1, E2, R11, R12, R21, R22, WEIGHT = range(7)


@kernel
def add_estimates(
    peaks: Table, weighting: Weighting, coefficients: Floats, estimates: Floats, term_sums: Complexes
) -> None:
    """Add each peak's share to its owner's row of `estimates`, and of `term_sums` unless that is empty.

    `coefficients` are indexed [half, level, term], and `term_sums` [owner, term, VALUE or BY_G1 or BY_G2].
    """
    for index in range(len(peaks)):
        peak: Any = peaks[index]
        if peak.share == 0.0:
            continue
        terms, cut = _weighted_terms(peak, weighting)
        own, estimate = coefficients[peak.half, level_of(peak.order)], estimates[peak.owner]
        e = by_g1 = by_g2 = 0j
        for term in range(len(terms)):
            e += own[term] * terms[term, VALUE]
            by_g1 += own[term] * terms[term, BY_G1]
            by_g2 += own[term] * terms[term, BY_G2]
            for part in range(3 if term_sums.size else 0):
                term_sums[peak.owner, term, part] += peak.share * terms[term, part]
        for place, value in enumerate((e.real, e.imag, by_g1.real, by_g2.real, by_g1.imag, by_g2.imag, cut)):
            estimate[place] += peak.share * value


@kernel
def store_estimates(estimates: Floats, jacobians: Floats, rows: Table) -> None:
    """Write those of unflagged rows, turned to the sky. `jacobians` is empty in the pixel frame."""
    for index in range(len(rows)):
        row: Any = rows[index]
        if row.CAL_FLAGS:
            continue
        result, frame = estimates[index], frame_of(jacobians[index]) if jacobians.size else PIXEL_FRAME
        row.CAL_E1, row.CAL_E2 = turn_to_sky(frame, result[E1], result[E2])
        r11, r21 = turn_to_sky(frame, result[R11], result[R21])
        r12, r22 = turn_to_sky(frame, result[R12], result[R22])
        row.CAL_R11, row.CAL_R12 = turn_to_sky(frame, r11, r12)
        row.CAL_R21, row.CAL_R22 = turn_to_sky(frame, r21, r22)
        row.CAL_WEIGHT = result[WEIGHT]


@kernel
def _weighted_terms(peak: Any, weighting: Weighting) -> tuple[Complexes, float]:
    """The terms times the smooth cut, with their whole response; and that cut."""
    measured, responsive = peak.measured.copy(), peak.responsive.copy()
    weight = weight_of(measured, weighting)
    if weight.value == 0.0:
        return np.empty((0, 3), np.complex128), 0.0
    modes = _varying_modes(peak, measured, responsive)
    terms = shape_terms(modes, peak.order, weighting.damping)
    for component, part in enumerate((BY_G1, BY_G2)):
        d_weight = np.dot(weight.slopes, modes[part, : YY + 1])
        if not peak.has_origin:
            d_weight += weight.value * _density_change(measured, responsive, component)
        for term in range(len(terms)):
            terms[term, part] = weight.value * terms[term, part] + d_weight * terms[term, VALUE]
    for term in range(len(terms)):
        terms[term, VALUE] *= weight.value
    return terms, weight.value


@kernel
def _varying_modes(peak: Any, measured: Floats, responsive: Floats) -> Floats:
    """The measured modes, and how they change under each component of shear as they follow the peak."""
    moving = variations(measured, peak.order + MEASURED_EXTRA)
    changing = variations(responsive, peak.order + RESPONSIVE_EXTRA)
    modes = np.empty((3, modes_up_to(peak.order)))
    for component, part in enumerate((BY_G1, BY_G2)):
        change = modes[part]
        # A shear about a fixed origin also carries the peak along.
        carry_x, carry_y = (peak.dx, -peak.dy) if component == 0 else (peak.dy, peak.dx)
        for mode in range(change.size):
            carried = carry_x * changing[SHIFT_X, mode] + carry_y * changing[SHIFT_Y, mode]
            modes[VALUE, mode], change[mode] = measured[mode], changing[SHEAR_1 + component, mode] + carried
        follow_x, follow_y = solve(
            moving[SHIFT_X, X], moving[SHIFT_Y, X], moving[SHIFT_Y, Y], change[X], change[Y]
        )
        for mode in range(change.size):
            change[mode] -= follow_x * moving[SHIFT_X, mode] + follow_y * moving[SHIFT_Y, mode]
    return modes


@kernel
def _density_change(measured: Floats, responsive: Floats, component: int) -> float:
    """d ln(density of peaks), after Kac and Rice: -tr(shear matrix H_measured^-1 H_responsive)."""
    t, r = curvature_of(measured), curvature_of(responsive)
    first_x, first_y = solve(t.xx, t.xy, t.yy, r.xx, r.xy)
    second_x, second_y = solve(t.xx, t.xy, t.yy, r.xy, r.yy)
    return second_y - first_x if component == 0 else -first_y - second_x
