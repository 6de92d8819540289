"""PSF images on another grid. Like the measurement, this takes an image as band-limited."""

import numpy as np

from shapedecon.records import Floats


def magnified(images: Floats, factor: float) -> Floats:
    """A cube of images on pixels that are `factor` times finer, at the same flux."""
    along_y, along_x = (_sinc_matrix(count, factor) for count in images.shape[-2:])
    return along_y @ images @ along_x.T


def _sinc_matrix(count: int, factor: float) -> Floats:
    new = np.arange(int((count - 1) * factor) + 1) / factor
    return np.sinc(np.subtract.outer(new + 0.5 * (count - 1 - new[-1]), np.arange(count))) / factor
