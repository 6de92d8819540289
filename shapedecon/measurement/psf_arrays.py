"""Turn a batch's PSF records into the arrays that kernels take."""

import math
from contextlib import suppress

import numpy as np

from shapedecon.algebra.sampling import with_pixel_response
from shapedecon.errors import InputError
from shapedecon.limits import MAX_PSF_ORDER
from shapedecon.measurement.psf_fit import filled_psf
from shapedecon.measurement.psf_table import PsfTable
from shapedecon.records import Floats, ImageStack, Integers, PsfBatch


def psf_table(psfs: PsfBatch, fit_order: int, fit_scale_ratio: float) -> tuple[PsfTable, Integers]:
    """The table, and each object's row in it: -1 if it has none."""
    count = len(psfs.models or psfs.images or ())
    rows = np.where((psfs.index >= 0) & (psfs.index < count), psfs.index, -1).astype(np.int64)
    used = np.unique(rows[rows >= 0])
    rows[rows >= 0] = np.searchsorted(used, rows[rows >= 0])
    beta, order, coeffs = np.empty(0), np.empty(0, np.int64), np.empty((0, 0))
    if psfs.models is not None:
        beta = np.array(psfs.models.beta[used], dtype=np.float64)
        order = np.where(psfs.models.order[used] > MAX_PSF_ORDER, -1, psfs.models.order[used]).astype(
            np.int64
        )
        coeffs = np.array(psfs.models.coeffs[used], dtype=np.float64, order="C")
    stack, sampling = ImageStack.from_images([]), 1.0
    if psfs.images is not None:
        sampling = float(psfs.images.sampling)
        images = [_without_masks(psfs.images.pixels[row]) for row in used]
        if not psfs.images.includes_pixel:
            images = [with_pixel_response(image, 1 / sampling) if image.size else image for image in images]
        stack = ImageStack.from_images(images)
    fit = (int(fit_order), float(fit_scale_ratio))
    return PsfTable(beta, order, coeffs, stack.values, stack.offsets, stack.shapes, sampling, *fit), rows


def _without_masks(image: Floats) -> Floats:
    """An image that cannot be filled stays as it is, and its objects are flagged."""
    with np.errstate(all="ignore"), suppress(InputError):
        if not 0 < image.sum() < math.inf:
            return filled_psf(np.array(image), np.empty((0, 0)))[0]
    return image
