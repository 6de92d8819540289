"""One stamp made ready for measurement: masks applied, and pixels in units of their noise."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.jit import kernel
from shapedecon.measurement.inpainting import Filler, fill, plan_fill
from shapedecon.measurement.noise_estimate import estimate_noise
from shapedecon.measurement.whitening import whiten, whitening_taps
from shapedecon.records import Floats, Integers

# How the pixels are weighted, from cheapest to dearest.
UNIFORM, FEW_MASKED, UNEVEN, CORRELATED = range(4)

_MIN_PIXELS = 16
_MASK_VALUE = -1e29  # SExtractor writes -1e30
_NEGLIGIBLE_WEIGHT = 1e-6  # of the mean: a pixel this noisy is interpolated like a masked one


class Stamp(NamedTuple):
    noise: float  # typical pixel rms, the unit of `data`
    noise_estimated: bool
    good: int  # unmasked pixels; 0 if the stamp cannot be used
    weighting: int
    data: Floats  # with masked pixels filled
    root_weight: Floats  # one over each pixel's rms in that unit, 0 if masked; empty if UNIFORM
    white: Floats  # root_weight * data, whitened if CORRELATED
    total: float  # chi-squared of an empty model
    filler: Filler
    taps: Floats  # the whitening filter; empty unless CORRELATED


@kernel
def prepare_stamp(pixels: Floats, weights: Floats, noise: float, correlation: Floats) -> Stamp:
    """`weights` and `correlation` may be empty, and `noise` NaN."""
    ny, nx = pixels.shape
    size = ny * nx
    raw, raw_weights = pixels.reshape(size), weights.reshape(weights.size)
    weight, masked, mean_weight, even = _relative_weights(raw, raw_weights)
    good = size - masked.size
    if good < _MIN_PIXELS or _is_constant(raw, weight):
        none = np.empty((0, 0))
        return Stamp(math.nan, False, 0, UNIFORM, none, none, none, 0.0, plan_fill(masked[:0], 0, 0), none)

    estimated = weights.size == 0 and not 0.0 < noise < math.inf
    if estimated:
        noise = estimate_noise(pixels, weight)
    elif weights.size:
        noise = 1.0 / math.sqrt(mean_weight)
    data, unit = np.empty(size), 1.0 / noise
    for i in range(size):
        data[i] = raw[i] * unit
    image = data.reshape(ny, nx)
    filler = plan_fill(masked, ny, nx)
    fill(filler, image)

    if correlation.size and weight.size == 0:
        weight = np.ones(size)
    roots, weighted, taps = weight, data, np.empty((0, 0))
    weighting = UNIFORM
    if weight.size:
        weighting = (
            CORRELATED if correlation.size else FEW_MASKED if even and 8 * masked.size < size else UNEVEN
        )
        roots, weighted = np.empty(size), np.empty(size)
        for i in range(size):
            roots[i] = math.sqrt(weight[i])
            weighted[i] = roots[i] * data[i]
    rows = ny if weight.size else 0
    if weighting == CORRELATED:
        taps = whitening_taps(correlation, weight.reshape(ny, nx))
        weighted = whiten(taps, nx, weighted.reshape(1, size), 0, 0).reshape(size)
    total = np.dot(weighted, weighted)
    good *= total < math.inf
    white = weighted.reshape(ny, nx)
    return Stamp(
        noise, estimated, good, weighting, image, roots.reshape(rows, nx), white, total, filler, taps
    )


@kernel
def with_equal_weights(stamp: Stamp) -> Stamp:
    """The filled stamp as if it had no weights and no masks, which is far quicker to fit."""
    none, flat = np.empty((0, 0)), stamp.data.reshape(stamp.data.size)
    filler, total = plan_fill(stamp.filler.masked[:0], 0, 0), np.dot(flat, flat)
    return Stamp(stamp.noise, False, flat.size, UNIFORM, stamp.data, none, stamp.data, total, filler, none)


@kernel
def weights_are_mild(stamp: Stamp) -> bool:
    """Whether equal weights would lose little: the variance is even to about 40%, and masks are thin."""
    if stamp.weighting == UNIFORM or 8 * stamp.good < 7 * stamp.data.size:
        return False
    for in_hole in stamp.filler.in_hole:
        if in_hole:
            return False
    ny, nx = stamp.data.shape
    variances = np.zeros(nx)
    for y in range(ny):
        for x in range(nx):
            root = stamp.root_weight[y, x]
            variances[x] += 1.0 / (root * root) if root > 0.0 else 0.0
    return variances.sum() < 1.15 * stamp.good


@kernel
def _relative_weights(raw: Floats, weights: Floats) -> tuple[Floats, Integers, float, bool]:
    """Weights over their mean (empty if all are 1), masked pixels, that mean, and if the rest are equal."""
    size = raw.size
    irregular = 0
    for i in range(size):
        irregular += not ((raw[i] > _MASK_VALUE) & (raw[i] < math.inf))
    level = weights[0] if weights.size else 1.0
    for i in range(weights.size):
        irregular += weights[i] != level
    if irregular == 0 and 0.0 < level < math.inf:
        return np.empty(0), np.empty(0, np.int64), level, True

    # Each loop does one simple thing, so that the compiler can vectorise most of them.
    weight, good = np.empty(size), 0
    for i in range(size):
        value = weights[i] if weights.size else 1.0
        usable = (raw[i] > _MASK_VALUE) & (raw[i] < math.inf) & (value > 0.0) & (value < math.inf)
        weight[i] = value if usable else 0.0
        good += usable
    total = np.dot(weight, np.ones(size))
    floor, masked, count = _NEGLIGIBLE_WEIGHT * total / max(good, 1), np.empty(size, np.int64), 0
    for i in range(size):
        if weight[i] <= floor:
            weight[i], masked[count] = 0.0, i
            count += 1
        else:
            level = weight[i]
    equal = 0
    for i in range(size):
        equal += weight[i] == level
    even = equal == size - count
    mean = level if even else total / max(size - count, 1)
    for i in range(size):
        weight[i] /= mean
    return weight, masked[:count], mean, even


@kernel
def _is_constant(raw: Floats, weight: Floats) -> bool:
    seen = math.nan
    for i in range(raw.size):
        if weight.size == 0 or weight[i] > 0.0:
            if raw[i] != seen and not math.isnan(seen):
                return False
            seen = raw[i]
    return True
