"""The weighted ellipticity and its response to shear, from a galaxy's modes and those of added noise.

After FPFS and AnaCal (Li, Mandelbaum and others) and metacalibration (Sheldon and Huff).
"""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import pack
from shapedecon.algebra.operators import SHEAR_1, SHIFT_X, SHIFT_Y, shifted, variations
from shapedecon.jit import kernel
from shapedecon.records import Floats

E1, E2, R11, R12, R21, R22, WEIGHT = range(7)
_FLUX, _X, _Y, _XX, _XY, _YY = range(6)
_ROOT_HALF = math.sqrt(0.5)
_LONGEST_STEP, _FARTHEST = 0.4, 1.5  # in window scales


class Weighting(NamedTuple):
    """As `CalibrationConfig` describes them."""

    damping: float
    snr_min: float
    snr_width: float
    size_min: float
    size_width: float


@kernel
def add_estimate(signal: Floats, noise: Floats, share: float, weighting: Weighting, result: Floats) -> bool:
    """Add `share` of the estimate on signal + noise to `result`; False if a source has no centre.

    Both hold modes [n2, n1] about the fixed origin, in units of the noise of mode (0, 0).
    """
    measured, responsive = np.empty(signal.shape), np.empty(signal.shape)
    for n2 in range(signal.shape[0]):
        for n1 in range(signal.shape[1]):
            measured[n2, n1] = signal[n2, n1] + noise[n2, n1]
            responsive[n2, n1] = signal[n2, n1] - noise[n2, n1]
    dx, dy = _find_centre(measured)
    if math.isnan(dx):
        return measured[0, 0] < weighting.snr_min + weighting.snr_width
    modes = pack(shifted(measured, 3, -dx, -dy), 3)
    flux = modes[_FLUX]
    size = 1.0 + _ROOT_HALF * (modes[_XX] + modes[_YY]) / flux
    snr_cut, snr_slope = _smooth_step(flux, weighting.snr_min, weighting.snr_width)
    size_cut, size_slope = _smooth_step(size, weighting.size_min, weighting.size_width)
    weight = snr_cut * size_cut
    if weight == 0.0 or not flux > 0.0:
        return True
    damped = flux + weighting.damping
    shape = (_ROOT_HALF * (modes[_XX] - modes[_YY]) / damped, modes[_XY] / damped)
    result[E1] += share * weight * shape[0]
    result[E2] += share * weight * shape[1]
    result[WEIGHT] += share * weight

    moving, changing = variations(modes, 3), variations(pack(shifted(responsive, 4, -dx, -dy), 4), 4)
    change = np.empty(6)
    for component in range(2):
        # The shear acts about the fixed origin, so it also carries the centre along.
        carry_x, carry_y = (dx, -dy) if component == 0 else (dy, dx)
        for mode in range(6):
            carried = carry_x * changing[SHIFT_X, mode] + carry_y * changing[SHIFT_Y, mode]
            change[mode] = changing[SHEAR_1 + component, mode] + carried
        follow_x, follow_y = _solve(
            moving[SHIFT_X, _X], moving[SHIFT_Y, _X], moving[SHIFT_Y, _Y], change[_X], change[_Y]
        )
        for mode in range(6):
            change[mode] -= follow_x * moving[SHIFT_X, mode] + follow_y * moving[SHIFT_Y, mode]
        d_size = (_ROOT_HALF * (change[_XX] + change[_YY]) - (size - 1.0) * change[_FLUX]) / flux
        d_weight = snr_slope * change[_FLUX] * size_cut + snr_cut * size_slope * d_size
        d_quadrupole = (_ROOT_HALF * (change[_XX] - change[_YY]), change[_XY])
        for axis in range(2):
            d_shape = (d_quadrupole[axis] - shape[axis] * change[_FLUX]) / damped
            result[R11 + 2 * axis + component] += share * (weight * d_shape + d_weight * shape[axis])
    return True


@kernel
def _find_centre(modes: Floats) -> tuple[float, float]:
    """The offset at which the first-order modes vanish: the peak of mode (0, 0). NaN if there is none."""
    dx = dy = 0.0
    here = modes
    for _ in range(30):
        if not here[0, 0] > 0.0 or dx * dx + dy * dy > _FARTHEST**2:
            break
        step_x, step_y, distance = step_to_peak(here)
        dx, dy = dx + step_x, dy + step_y
        if distance < 1e-4:  # Newton's next step would be the square of this one
            return dx, dy
        here = shifted(modes, 2, -dx, -dy)
    return math.nan, math.nan


@kernel
def step_to_peak(modes: Floats) -> tuple[float, float, float]:
    """A safe step towards the peak of mode (0, 0), and the distance to it: infinite if none is in sight."""
    flux = modes[0, 0]
    xx, xy, yy = _ROOT_HALF * flux - modes[0, 2], -_ROOT_HALF * modes[1, 1], _ROOT_HALF * flux - modes[2, 0]
    if xx > 0.0 and xx * yy > xy * xy:
        x, y = _solve(xx, xy, yy, modes[0, 1], modes[1, 0])
        distance = math.sqrt(x * x + y * y)
        shorten = _LONGEST_STEP / max(distance, _LONGEST_STEP)
        return shorten * x, shorten * y, distance
    stretch = 0.5 * _LONGEST_STEP / math.hypot(modes[0, 1], modes[1, 0])
    return stretch * modes[0, 1], stretch * modes[1, 0], math.inf


@kernel
def _solve(xx: float, xy: float, yy: float, x: float, y: float) -> tuple[float, float]:
    determinant = xx * yy - xy * xy
    return (yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant


@kernel
def _smooth_step(value: float, middle: float, width: float) -> tuple[float, float]:
    """A cubic rise from 0 to 1 over middle +- width, and its slope."""
    t = min(max(0.5 + 0.5 * (value - middle) / width, 0.0), 1.0)
    return t * t * (3.0 - 2.0 * t), 3.0 * t * (1.0 - t) / width
