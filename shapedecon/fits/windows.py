"""Images that many windows are cut from, kept unpacked in bounded memory."""

import tempfile
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BAND_PIXELS = 1 << 20
_KEPT_IMAGES = 6  # an image and all its maps
_KEPT_BYTES = 1 << 27  # more images are kept only while they fit in this


class KeptImages(threading.local):
    """The images that windows were last cut from, in whichever file.

    Exposures that are combined take turns, and would push each other out for ever. So an image that is
    wanted again after it `was_dropped` should come back as an `UnpackedCopy`, which then stays.
    """

    def __init__(self) -> None:
        self._images: dict[tuple[object, object], Any] = {}
        self._dropped: dict[tuple[object, object], Any] = {}

    def was_dropped(self, file: object, hdu: object) -> bool:
        return (file, hdu) in self._dropped

    def get(self, file: object, hdu: object, unpack: Callable[[], Any]) -> Any:
        if self.was_dropped(file, hdu):
            self._dropped[file, hdu] = self._dropped[file, hdu] or unpack()
            return self._dropped[file, hdu]
        images = self._images
        image = images.pop((file, hdu), None)
        if image is None:
            while len(images) >= _KEPT_IMAGES and sum(kept.nbytes for kept in images.values()) > _KEPT_BYTES:
                oldest = next(iter(images))
                self._dropped[oldest] = None
                del images[oldest]
            image = unpack()
        images[file, hdu] = image
        return image

    def forget(self, file: object) -> None:
        self._images = {key: image for key, image in self._images.items() if key[0] is not file}
        self._dropped = {key: image for key, image in self._dropped.items() if key[0] is not file}


kept_images = KeptImages()


class UnpackedCopy:
    """A large compressed image in a nameless file, since its tiles mostly span whole rows.

    A band of rows is unpacked when it is first needed. Only the rows of one window are ever mapped.
    """

    def __init__(
        self, read_rows: Callable[[int, int], NDArray[Any]], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._read_rows, self._dtype = read_rows, dtype
        self._height, self._width = shape
        self.nbytes = self._height * self._width * dtype.itemsize
        self._band_rows = max(64, _BAND_PIXELS // self._width)
        self._unpacked: set[int] = set()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def __getitem__(self, window: tuple[slice, slice]) -> NDArray[Any]:
        rows, columns = window
        row_bytes = self._width * self._dtype.itemsize
        for band in range(rows.start // self._band_rows, -(-rows.stop // self._band_rows)):
            if band not in self._unpacked:
                first = band * self._band_rows
                pixels = self._read_rows(first, min(first + self._band_rows, self._height))
                self._file.seek(first * row_bytes)
                self._file.write(np.ascontiguousarray(pixels, self._dtype).data)
                self._file.flush()
                self._unpacked.add(band)
        shape = (rows.stop - rows.start, self._width)
        return np.memmap(self._file, self._dtype, "r", rows.start * row_bytes, shape)[:, columns]
