"""The sky level of stamps, from the pixels along their borders."""

from functools import lru_cache

import numpy as np

from shapedecon.records import Floats, ImageStack, Integers

MASKED_BELOW = -1e29
_CLIP_SIGMAS = 3.0
_QUARTILES_TO_SIGMA = 1 / 1.349


def border_levels(pixels: ImageStack, weights: ImageStack | None = None) -> tuple[Floats, Floats]:
    """Clipped mean and robust scatter of each image's outer eighth; NaN where all of that is masked."""
    levels, scatters = np.full((2, len(pixels)), np.nan)
    for shape in np.unique(pixels.shapes[pixels.shapes.all(axis=1)], axis=0):
        members = np.flatnonzero((pixels.shapes == shape).all(axis=1))
        places = pixels.offsets[members, None] + _border(*shape.tolist())
        values = pixels.values[places]
        usable = np.isfinite(values) & (values > MASKED_BELOW)
        if weights is not None:
            usable &= np.isfinite(weights.values[places]) & (weights.values[places] > 0)
        levels[members], scatters[members] = clipped_means(np.where(usable, values, np.nan))
    return levels, scatters


def clipped_means(values: Floats) -> tuple[Floats, Floats]:
    """Level and scatter of each row, without its NaNs and outliers."""
    ordered = np.sort(values, axis=1)
    last = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)
    low, median, high = np.take_along_axis(ordered, (last * np.arange(1, 4) + 2) // 4, axis=1).T
    with np.errstate(all="ignore"):
        scatter = (high - low) * _QUARTILES_TO_SIGMA
        residuals = ordered - median[:, None]
        kept = np.abs(residuals) <= _CLIP_SIGMAS * scatter[:, None]
        return median + np.where(kept, residuals, 0).sum(axis=1) / kept.sum(axis=1), scatter


def subtract(pixels: ImageStack, levels: Floats | float) -> ImageStack:
    """Each image less its level."""
    if np.ndim(levels):
        levels = np.repeat(levels, np.diff(pixels.offsets))
    with np.errstate(all="ignore"):
        return ImageStack(pixels.values - levels, pixels.shapes)


@lru_cache(maxsize=64)
def _border(ny: int, nx: int) -> Integers:
    width = max(1, min(ny, nx) // 8)
    outer = np.ones((ny, nx), bool)
    outer[width:-width, width:-width] = False
    return np.flatnonzero(outer)
