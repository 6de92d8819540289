"""An image as detection sees it: free of sky, with its noise known and its glare masked."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapedecon.inputs.exposure import Exposure
from shapedecon.measurement.bad_pixels import masked_pixels
from shapedecon.measurement.detection.glare import mask_discs
from shapedecon.measurement.detection.sky import Mesh
from shapedecon.psf_field import PsfField
from shapedecon.records import Floats

_VARIANCE_TOLERANCE = 1.03  # each percent of the variance biases m by about 0.001


@dataclass(frozen=True)
class Overview:
    """What one pass over a whole image has found. It is small, and travels with the work on the cells."""

    sky: Mesh
    rms: Mesh  # of the sky; detection uses it only where there is no weight map
    discs: Floats  # rows of `Disc`
    saturation: float  # infinite if it is unknown
    looks_correlated: bool
    variance_ratio: float  # the sky's over what the input states
    psf: PsfField | None = None  # fitted to the image's stars

    def noise_notes(self, correlation: Floats) -> tuple[str, ...]:
        """A sentence if the sky contradicts the variance, or the plan's `correlation`."""
        if self.looks_correlated and not correlation.size:
            return ("The sky's noise is correlated, which biases the shear; set noise.correlation=measure.",)
        ratio = self.variance_ratio / max(correlation.flat, default=1.0)
        error = 8 / math.sqrt(self.sky.values.size * self.sky.nx * self.sky.ny)
        if not abs(math.log(ratio)) > math.log(_VARIANCE_TOLERANCE) + error:
            return ()
        return (
            f"The sky has {ratio:.3g} times the variance that its noise says, which biases the shear; check "
            "input.noise and input.weight_type, or set noise.correlation=measure.",
        )


class Window(NamedTuple):
    pixels: Floats  # NaN where masked
    weights: Floats


def read_window(exposure: Exposure, left: int, bottom: int, nx: int, ny: int) -> tuple[Floats, Floats | None]:
    """With NaN for every bad pixel. A gap of one value shows only before an uneven sky is subtracted."""
    pixels, weights = exposure.window(left, bottom, nx, ny)
    pixels = np.ascontiguousarray(pixels)
    given = np.empty((0, 0)) if weights is None else np.ascontiguousarray(weights)
    pixels.flat[masked_pixels(pixels, given, exposure.config.noise.mask_flat)] = np.nan
    return pixels, None if weights is None else given


class CleanImage:
    def __init__(self, exposure: Exposure, overview: Overview) -> None:
        self.exposure, self.overview = exposure, overview
        self.has_weights = exposure.layers.weight is not None

    def window(self, left: int, bottom: int, nx: int, ny: int) -> Window:
        pixels, weights = read_window(self.exposure, left, bottom, nx, ny)
        pixels[pixels >= self.overview.saturation] = np.nan
        pixels -= self.overview.sky.window(left, bottom, nx, ny)
        mask_discs(pixels, left, bottom, self.overview.discs)
        if weights is None:
            weights = 1 / np.square(self.overview.rms.window(left, bottom, nx, ny, extrapolate=False))
        return Window(pixels, weights)
