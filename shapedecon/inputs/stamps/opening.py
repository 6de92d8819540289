"""Recognise a file of stamps from its content."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.inputs.input_files import InputFiles
from shapedecon.inputs.recognition import describe_other
from shapedecon.inputs.stamps.image import ImageStamps
from shapedecon.inputs.stamps.ldac import LdacStamps
from shapedecon.inputs.stamps.meds import MedsStamps
from shapedecon.inputs.stamps.native import NativeStamps
from shapedecon.inputs.stamps.reader import StampReader
from shapedecon.inputs.stamps.real_galaxy import RealGalaxyStamps
from shapedecon.inputs.stamps.single import SingleStamps
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.inputs.surveys import recognise_layout

__all__ = ["StampSource", "all_ids", "duplicate_ids", "open_stamps"]

Opener = Callable[[InputFiles, Config], StampReader]

READERS = (NativeStamps, MedsStamps, LdacStamps, RealGalaxyStamps)
_SCAN_ROWS = 1 << 16
_REMEDY = (
    "Give native stamps, MEDS, LDAC with VIGNET, a RealGalaxyCatalog, single stamps, "
    "or an image with --detect or with its catalogue in input.catalog."
)


def open_stamps(path: str | PathLike[str], config: Config, of_images: Opener | None = None) -> StampSource:
    """The stamps of an input. Its layout and its companions are checked before any pixel is used.

    `of_images` reads it if it is no file of stamps.
    """
    files = InputFiles(path, _REMEDY)
    try:
        return StampSource(_reader(files.fits, config, of_images)(files, config))
    except BaseException:
        files.close()
        raise


def _reader(fits: FitsFile, config: Config, of_images: Opener | None) -> Opener:
    for reader in READERS:
        if reader.recognises(fits):
            return reader
    # A survey's image may have a table of PSFs with it.
    other = None if fits.images and recognise_layout(fits).name else describe_other(fits)
    if other or not fits.images:
        raise InputError(
            fits.path, f"is {other}, which holds no stamps" if other else "holds no stamps", _REMEDY
        )
    return of_images or (ImageStamps if config.input.catalog else SingleStamps)


def all_ids(source: StampSource) -> NDArray[Any]:
    """One for each object, however many rows it has."""
    firsts = source.reader.first_rows
    ids = np.empty(len(source) if firsts is None else len(firsts) - 1, source.id_dtype)
    for start in range(0, len(ids), _SCAN_ROWS):
        objects = np.arange(start, min(start + _SCAN_ROWS, len(ids)))
        ids[objects] = source.ids(objects if firsts is None else firsts[objects])
    return ids


def duplicate_ids(source: StampSource) -> NDArray[Any]:
    """The IDs that more than one object has, in order."""
    ids = all_ids(source)
    ids.sort()
    return np.unique(ids[1:][ids[1:] == ids[:-1]])
