"""Measure stamps that are already in memory."""

import logging
import math

import numpy as np
from numpy.typing import ArrayLike

from shapedecon.algebra.model import Shapelet
from shapedecon.config.schema import Config
from shapedecon.errors import ConfigError, InputError
from shapedecon.measurement.measurer import Measurer
from shapedecon.measurement.setup import choose_setup
from shapedecon.records import ImageStack, Objects, PsfBatch, PsfImages, PsfModels, StampBatch, Table


def deconvolve(
    stamps: ArrayLike,
    psf: Shapelet | ArrayLike,
    *,
    order: int,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    config: Config | None = None,
) -> Table:
    """Catalogue rows for one background-free stamp (ny, nx) or a cube of them, at a fixed `order`.

    `psf` is a model or an image on the stamps' grid, with the pixel response. `noise` is the pixel rms and
    `weights` an inverse variance; with neither, the noise is estimated. `x` and `y` guess the centres.
    `ids` seed the calibration's noise, so they should differ between calls whose rows are averaged.
    There are no bins, and the shears are in the pixel frame.
    """
    config, cube = config or Config(), np.array(stamps, dtype=np.float64, ndmin=3)
    if cube.ndim != 3:
        raise InputError("stamps", f"they have shape {cube.shape}", "Give one image or a cube of them.")
    if config.noise.correlation not in (None, "measure"):
        raise ConfigError("noise.correlation", "`deconvolve` reads no files", "Use `measure`, or call `run`.")
    identifiers = np.arange(len(cube)) if ids is None else np.array(ids, ndmin=1)
    batch = StampBatch(
        Objects.create(identifiers, x=x, y=y, noise=noise),
        ImageStack.from_cube(cube),
        None if weights is None else ImageStack.from_cube(np.broadcast_to(weights, cube.shape)),
    )
    psfs = _one_psf(psf, len(cube))
    setup = choose_setup([(batch, psfs)], config)
    for warning in setup.warnings:
        logging.getLogger(__name__).warning("%s", warning)
    measurer = Measurer(config, setup)
    alpha_max = config.scale.alpha_max or math.inf
    return measurer.measure(batch, psfs, order, alpha_max, width_order=measurer.coefficient_order(order))


def _one_psf(psf: Shapelet | ArrayLike, count: int) -> PsfBatch:
    index = np.zeros(count, np.int64)
    if isinstance(psf, Shapelet):
        models = PsfModels(np.array([psf.scale]), np.array([psf.order]), psf.coeffs[None], np.array([np.nan]))
        return PsfBatch(index, models=models)
    image = np.asarray(psf, dtype=np.float64)
    if image.ndim != 2:
        raise InputError("psf", f"it has shape {image.shape}", "Give a Shapelet or one image.")
    return PsfBatch(index, images=PsfImages(ImageStack.from_images([image])))
