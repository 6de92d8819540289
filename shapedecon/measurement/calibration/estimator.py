"""The weighted ellipticity and its response to shear, from the modes at a peak.

After FPFS and AnaCal (Li, Mandelbaum and others) and metacalibration (Sheldon and Huff). Two sets of modes go
in. The estimate is made on the *measured* ones. Its response is its derivative along the shear of the
*responsive* ones, which hold the same light and independent noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.operators import SHEAR_1, SHIFT_X, SHIFT_Y, variations
from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.jit.matrices import combine, dot
from shapedecon.measurement.calibration.peak import FLUX, XX, YY, X, Y, curvature_of, size_of, solve
from shapedecon.measurement.calibration.peak_table import MEASURED_EXTRA, RESPONSIVE_EXTRA
from shapedecon.measurement.calibration.terms import (
    BY_G1,
    BY_G2,
    VALUE,
    Varying,
    level_of,
    shape_terms,
    times,
)
from shapedecon.measurement.calibration.weight import Weight, Weighting, weight_of
from shapedecon.measurement.frame import frame_of, turn_to_sky
from shapedecon.records import Floats, Table

# A side holds these, and then its quantities, each as its value and its derivatives by g1 and g2.
E1, E2, R11, R12, R21, R22, WEIGHT, QUANTITIES = range(8)
SNR, SIZE, WINDOW_FLUX, FIRST_BAND = range(4)
MEASURED, RESPONSIVE = range(2)
_ROOT_HALF = math.sqrt(0.5)


class BandModes(NamedTuple):
    """Each band's light about each peak, under a window of its own."""

    modes: Floats  # [peak, band, MEASURED or RESPONSIVE, packed mode up to order 2], in units of flux
    ratio: float  # the shear's window over theirs


NO_BANDS = BandModes(np.empty((0, 0, 2, YY + 1)), 1.0)


@kernel
def add_estimates(
    peaks: Table,
    bands: BandModes,
    weighting: Weighting,
    coefficients: Floats,
    sides: Floats,
    term_sums: Complexes,
) -> None:
    """Write each peak to its place in `sides`, and add its share to `term_sums` unless that is empty.

    `coefficients` are indexed [half, level, term], and `term_sums` [owner, term, VALUE or BY_G1 or BY_G2].
    """
    for index in range(len(peaks)):
        peak: Any = peaks[index]
        if peak.unit == 0.0:
            continue
        measured, responsive, side = (
            peak.measured.copy(),
            peak.responsive.copy(),
            sides[peak.owner, peak.side],
        )
        weight = weight_of(measured, weighting)
        modes, follow = _varying_modes(peak, measured, responsive)
        quantities = side[QUANTITIES:].reshape(-1, 3)
        _write_quantities(modes, peak.unit, quantities)
        for band in range(bands.modes.shape[1]):
            _write_band(bands.modes[index, band], bands.ratio, peak, follow, quantities[FIRST_BAND + band])
        if peak.share == 0.0 or weight.value == 0.0:
            continue
        terms = shape_terms(modes, peak.order, weighting.damping)
        cut, own = (
            _varying_weight(weight, modes, peak, measured, responsive),
            coefficients[peak.half, level_of(peak.order)],
        )
        whole = combine(own[: len(terms)], terms.view(np.float64)).view(np.complex128)
        e, by_g1, by_g2 = times(Varying(whole[VALUE], whole[BY_G1], whole[BY_G2]), cut)
        for term in range(len(terms) if term_sums.size else 0):
            weighted = times(Varying(terms[term, VALUE], terms[term, BY_G1], terms[term, BY_G2]), cut)
            for part in range(3):
                term_sums[peak.owner, term, part] += peak.share * weighted[part]
        parts = e.real, e.imag, by_g1.real, by_g2.real, by_g1.imag, by_g2.imag, weight.value
        for place, value in enumerate(parts):
            side[place] += peak.share * value


@kernel
def turn_sides(sides: Floats, jacobians: Floats) -> None:
    """From the directions of each object's pixels to those of the sky."""
    for index in range(len(jacobians)):
        frame = frame_of(jacobians[index])
        for number in range(sides.shape[1]):
            side = sides[index, number]
            for first, second in ((E1, E2), (R11, R21), (R12, R22), (R11, R12), (R21, R22)):
                side[first], side[second] = turn_to_sky(frame, side[first], side[second])
            for first in range(QUANTITIES + BY_G1, side.size, 3):
                side[first], side[first + 1] = turn_to_sky(frame, side[first], side[first + 1])


@kernel
def _write_quantities(modes: Floats, unit: float, quantities: Floats) -> None:
    flux, size = modes[VALUE, FLUX], size_of(modes[VALUE])
    for part in range(3):
        quantities[SNR, part], quantities[WINDOW_FLUX, part] = modes[part, FLUX], unit * modes[part, FLUX]
        spread = _ROOT_HALF * (modes[part, XX] + modes[part, YY])
        quantities[SIZE, part] = size if part == VALUE else (spread - (size - 1.0) * modes[part, FLUX]) / flux


@kernel
def _write_band(modes: Floats, ratio: float, peak: Any, follow: Floats, flux: Floats) -> None:
    """The band's window goes where the peak goes."""
    moving, changing = variations(modes[MEASURED], 1, 0), variations(modes[RESPONSIVE], 2, 0)
    flux[VALUE] = modes[MEASURED, FLUX]
    for component, part in enumerate((BY_G1, BY_G2)):
        carry_x, carry_y = _carry(peak, component)
        shift = carry_x * changing[SHIFT_X, FLUX] + carry_y * changing[SHIFT_Y, FLUX]
        shift -= follow[component, 0] * moving[SHIFT_X, FLUX] + follow[component, 1] * moving[SHIFT_Y, FLUX]
        flux[part] = changing[SHEAR_1 + component, FLUX] + ratio * shift


@kernel
def _varying_weight(
    weight: Weight, modes: Floats, peak: Any, measured: Floats, responsive: Floats
) -> Varying:
    """The smooth cut, with its response."""
    by_g1, by_g2 = dot(weight.slopes, modes[BY_G1, : YY + 1]), dot(weight.slopes, modes[BY_G2, : YY + 1])
    if not peak.has_origin:
        by_g1 += weight.value * _density_change(measured, responsive, 0)
        by_g2 += weight.value * _density_change(measured, responsive, 1)
    return Varying(complex(weight.value), complex(by_g1), complex(by_g2))


@kernel
def _carry(peak: Any, component: int) -> tuple[float, float]:
    """A shear about a fixed origin also carries the peak along."""
    return (peak.dx, -peak.dy) if component == 0 else (peak.dy, peak.dx)


@kernel
def _varying_modes(peak: Any, measured: Floats, responsive: Floats) -> tuple[Floats, Floats]:
    """The measured modes, and how they change under each component of shear as they follow the peak.

    With them comes that move of the peak, indexed [component, axis].
    """
    moving = variations(measured, peak.order + MEASURED_EXTRA, peak.order)
    changing = variations(responsive, peak.order + RESPONSIVE_EXTRA, peak.order)
    modes, follow = np.empty((3, modes_up_to(peak.order))), np.zeros((2, 2))
    for component, part in enumerate((BY_G1, BY_G2)):
        change, (carry_x, carry_y) = modes[part], _carry(peak, component)
        for mode in range(change.size):
            carried = carry_x * changing[SHIFT_X, mode] + carry_y * changing[SHIFT_Y, mode]
            modes[VALUE, mode], change[mode] = measured[mode], changing[SHEAR_1 + component, mode] + carried
        if peak.share > 0.0:  # or else there is no peak, and the modes stay at the origin
            follow[component, 0], follow[component, 1] = solve(
                moving[SHIFT_X, X], moving[SHIFT_Y, X], moving[SHIFT_Y, Y], change[X], change[Y]
            )
        for mode in range(change.size):
            change[mode] -= (
                follow[component, 0] * moving[SHIFT_X, mode] + follow[component, 1] * moving[SHIFT_Y, mode]
            )
    return modes, follow


@kernel
def _density_change(measured: Floats, responsive: Floats, component: int) -> float:
    """d ln(density of peaks), after Kac and Rice: -tr(shear matrix H_measured^-1 H_responsive)."""
    t, r = curvature_of(measured), curvature_of(responsive)
    first_x, first_y = solve(t.xx, t.xy, t.yy, r.xx, r.xy)
    second_x, second_y = solve(t.xx, t.xy, t.yy, r.xy, r.yy)
    return second_y - first_x if component == 0 else -first_y - second_x
