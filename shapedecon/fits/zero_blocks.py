"""Blocks of zeros in an image that quantisation has dithered, as beyond the edge of a chip.

A single pixel that lies within half a step of zero is ordinary sky. A whole block of them is not, as long as
the steps resolve the noise: at most 42% of the sky is then so near zero, and 36 pixels by a chance of 3e-14.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

BLOCK_PIXELS = 36
_BLOCK_SHAPES = ((6, 6), (1, BLOCK_PIXELS), (BLOCK_PIXELS, 1))
# Of white noise whose rms is 0.9 steps, this share lies more than a step below both its neighbours.
_LEAST_DIPS = 0.09


def in_blocks(near_zero: Mask) -> Mask:
    """The pixels that belong to a block in the last two axes."""
    found = np.zeros_like(near_zero)
    for height, width in _BLOCK_SHAPES:
        corners = _run_starts(_run_starts(near_zero, width).swapaxes(-1, -2), height)
        if corners.any():
            found |= _runs(_runs(corners, height).swapaxes(-1, -2), width)
    return found


def resolves_noise(samples: list[tuple[NDArray[Any], NDArray[Any]]]) -> bool:
    """Whether parts of an image, each with its pixels' half steps, show noise outside their blocks."""
    dips = count = 0
    for pixels, errors in samples:
        outside = (~in_blocks(np.abs(pixels) <= errors) & np.isfinite(pixels) & (errors > 0))[..., 1:-1]
        lowered = pixels - 2 * errors
        below_both = pixels[..., 1:-1] < np.minimum(lowered[..., :-2], lowered[..., 2:])
        dips, count = dips + np.sum(below_both & outside), count + np.sum(outside)
    return bool(dips > _LEAST_DIPS * count)


def _run_starts(mask: Mask, length: int) -> Mask:
    """Where `length` set pixels begin, along the last axis."""
    mask, reach = mask.copy("K"), 1
    while reach < length:
        step = min(reach, length - reach)
        mask[..., :-step] &= mask[..., step:].copy("K")
        mask[..., -step:] = False
        reach += step
    return mask


def _runs(starts: Mask, length: int) -> Mask:
    """The runs of `length` pixels that begin at `starts`."""
    mask, reach = starts.copy("K"), 1
    while reach < length:
        step = min(reach, length - reach)
        mask[..., step:] |= mask[..., :-step].copy("K")
        reach += step
    return mask
