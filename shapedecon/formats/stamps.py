"""Recognise a file of stamps from its content."""

from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.formats.fits_file import FitsFile
from shapedecon.formats.native_stamps import NativeStamps
from shapedecon.formats.recognition import describe_other
from shapedecon.formats.stamp_source import StampSource

__all__ = ["StampSource", "duplicate_ids", "open_stamps"]

READERS = (NativeStamps,)
_SCAN_ROWS = 1 << 16


def open_stamps(path: str | PathLike[str], config: Config) -> StampSource:
    """The stamps of an input. Its layout and its companions are checked before any pixel is used."""
    fits = FitsFile(path)
    try:
        reader = next((reader for reader in READERS if reader.recognises(fits)), None)
        if reader is None:
            other = describe_other(fits)
            remedy = "Give native stamps, MEDS, LDAC with VIGNET, a RealGalaxyCatalog, or an image."
            raise InputError(
                path, f"is {other}, not a file of stamps" if other else "holds no stamps", remedy
            )
        return reader(fits, config)
    except BaseException:
        fits.close()
        raise


def duplicate_ids(source: StampSource) -> NDArray[Any]:
    """The IDs that more than one object has, in order."""
    ids = np.empty(len(source), source.id_dtype)
    for start in range(0, len(ids), _SCAN_ROWS):
        rows = np.arange(start, min(start + _SCAN_ROWS, len(ids)))
        ids[rows] = source.ids(rows)
    ids.sort()
    return np.unique(ids[1:][ids[1:] == ids[:-1]])
