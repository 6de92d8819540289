"""FITS images, plain or tile-compressed, read in parts."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.formats.fits_hdu import Hdu, axis_lengths, physical, runs
from shapedecon.formats.fits_table import TableHdu
from shapedecon.records import Integers

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_COMPRESSIONS = ("RICE_1", "RICE_ONE", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS")


class ImageHdu(Hdu):
    """An image. Values come scaled, with NaN for BLANK, but in whatever type and byte order is cheapest."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return axis_lengths(self.header)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.shape else 0

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """The shape without leading axes of length 1, down to two axes."""
        shape = self.shape
        while len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        return shape

    def read(self) -> NDArray[Any]:
        return self.spans(np.array([0]), np.array([self.size])).reshape(self.plane_shape)

    def planes(self, rows: Integers) -> NDArray[Any]:
        """Some of the two-dimensional planes of a cube."""
        ny, nx = self.shape[-2:]
        return self.spans(rows * (ny * nx), np.full(len(rows), ny * nx)).reshape(len(rows), ny, nx)

    def spans(self, starts: Integers, lengths: Integers) -> NDArray[Any]:
        """Spans of the flattened image, laid end to end."""
        dtype, scale, zero, blank = self._storage
        return physical(self.read_spans(starts, lengths, dtype), scale, zero, blank)

    @cached_property
    def _storage(self) -> tuple[np.dtype[Any], float, float, int | None]:
        header, blank = self.header, self.header.get("BLANK")
        scale, zero = header.number("BSCALE", 1), header.number("BZERO", 0)
        return np.dtype(_TYPES[header.number("BITPIX")]), scale, zero, blank if type(blank) is int else None


class CompressedImageHdu(ImageHdu):
    """A tile-compressed image. CFITSIO unpacks it, once its layout has been checked."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return axis_lengths(self.header, "Z")

    @cached_property
    def blank(self) -> int | None:
        """The stored value that marks a missing pixel of an integer image."""
        blank = self.header.get("ZBLANK", self.header.get("BLANK"))
        return blank if type(blank) is int and self.header.number("ZBITPIX") > 0 else None

    def spans(self, starts: Integers, lengths: Integers) -> NDArray[Any]:
        parts = [self._span(start, length) for start, length in runs(starts, lengths)]
        return np.concatenate(parts) if parts else np.empty(0)

    def _span(self, start: int, length: int) -> NDArray[Any]:
        if start < 0 or start + length > self.size:
            raise self.error("is shorter than the file's own tables say")
        # Whole steps along the first axis that is longer than 1.
        axis = next((axis for axis, side in enumerate(self.shape) if side > 1), 0)
        step = math.prod(self.shape[axis + 1 :])
        first, last = start // step, -(-(start + length) // step)
        window = [slice(0, side) for side in self.shape]
        window[axis] = slice(first, last)
        try:
            stored = self._unpacker[self.index][tuple(window)]
        except (OSError, ValueError, RuntimeError) as error:
            raise self.error(f"cannot be decompressed ({str(error).splitlines()[0]})") from None
        stored = stored.reshape(-1)[start - first * step :][:length]
        blank = self.blank
        if blank is None:
            return stored
        # CFITSIO has scaled the blank value like any other.
        scale, zero = self.header.number("BSCALE", 1), self.header.number("BZERO", 0)
        return np.where(np.abs(stored - float(blank * scale + zero)) < abs(scale) / 2, np.nan, stored)

    @cached_property
    def _unpacker(self) -> Any:
        import fitsio

        self._check_tiles()
        # By descriptor, since CFITSIO gives brackets and other characters in a path a meaning.
        return fitsio.FITS(f"/dev/fd/{self.extent.stream.fileno()}")

    def _check_tiles(self) -> None:
        """CFITSIO trusts these numbers, and can crash on wrong ones."""
        header, table = self.header, TableHdu(self.header, self.extent)
        if header.text("ZCMPTYPE").upper() not in _COMPRESSIONS:
            raise header.damaged("ZCMPTYPE", "a known compression")
        if header.number("ZBITPIX") not in _TYPES:
            raise header.damaged("ZBITPIX", "a FITS pixel type")
        tiles = 1
        for axis, side in enumerate(reversed(self.shape), 1):
            tiles *= -(-side // header.integer(f"ZTILE{axis}", side if axis == 1 else 1, low=1, high=2**31))
        if tiles != len(table):
            raise self.error(f"has {len(table)} compressed tiles where its shape needs {tiles}")
        table.heap_spans("COMPRESSED_DATA")
