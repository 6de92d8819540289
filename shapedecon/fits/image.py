"""FITS images, read in parts."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.fits.hdu import Hdu, axis_lengths, physical
from shapedecon.records import Integers

PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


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
        return (
            np.dtype(PIXEL_TYPES[header.number("BITPIX")]),
            scale,
            zero,
            blank if type(blank) is int else None,
        )
