"""Tile-compressed FITS images. CFITSIO unpacks them, but it trusts the file, and can crash or hang on a
damaged one. So the layout is checked first, and each tile before it is handed over."""

import math
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.fits.hdu import axis_lengths, runs
from shapedecon.fits.image import PIXEL_TYPES, ImageHdu
from shapedecon.fits.table import TableHdu
from shapedecon.records import Integers

_COMPRESSIONS = ("RICE_1", "RICE_ONE", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS")
_RICE_PARAMETERS = {"BLOCKSIZE": (16, 32), "BYTEPIX": (1, 2, 4, 8)}
_DATA_COLUMNS = ("COMPRESSED_DATA", "GZIP_COMPRESSED_DATA", "UNCOMPRESSED_DATA")
_MAX_TILE_PIXELS = 1 << 28


class CompressedImageHdu(ImageHdu):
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
        across, thickness = math.prod(self._tile_counts[axis + 1 :]), self._tile_shape[axis]
        self._check_tiles(np.arange(first // thickness * across, -(-last // thickness) * across))
        try:
            stored = self.extent.stream.cfitsio[self.index][tuple(window)]
        except (OSError, ValueError, RuntimeError, KeyError) as error:
            raise self.error(f"cannot be decompressed ({str(error).strip().splitlines()[0]})") from None
        stored = stored.reshape(-1)[start - first * step :][:length]
        if self.blank is None:
            return stored
        # CFITSIO has scaled the blank value like any other.
        scale, zero = self.header.number("BSCALE", 1), self.header.number("BZERO", 0)
        return np.where(np.abs(stored - float(self.blank * scale + zero)) < abs(scale) / 2, np.nan, stored)

    @cached_property
    def _table(self) -> TableHdu:
        return TableHdu(self.header, self.extent)

    @cached_property
    def _compression(self) -> str:
        header = self.header
        if header.text("ZCMPTYPE") not in _COMPRESSIONS:
            raise header.damaged("ZCMPTYPE", "a known compression")
        if header.number("ZBITPIX") not in PIXEL_TYPES:
            raise header.damaged("ZBITPIX", "a FITS pixel type")
        for number in range(1, 4):
            allowed = _RICE_PARAMETERS.get(header.text(f"ZNAME{number}").upper())
            if allowed and header.number(f"ZVAL{number}") not in allowed:
                raise header.damaged(f"ZVAL{number}", f"one of {allowed}")
        header.integer("ZDITHER0", 1, high=10_000)
        return header.text("ZCMPTYPE")

    @cached_property
    def _tile_shape(self) -> tuple[int, ...]:
        sides = [
            self.header.integer(f"ZTILE{axis}", side if axis == 1 else 1, low=1, high=_MAX_TILE_PIXELS)
            for axis, side in enumerate(reversed(self.shape), 1)
        ]
        if math.prod(sides) > _MAX_TILE_PIXELS:
            raise self.error("has tiles that are too large", "Compress it again with smaller ones.")
        return tuple(reversed(sides))

    @cached_property
    def _tile_counts(self) -> tuple[int, ...]:
        counts = tuple(-(-side // tile) for side, tile in zip(self.shape, self._tile_shape, strict=True))
        if math.prod(counts) != len(self._table):
            raise self.error(f"has {len(self._table)} tiles where its shape needs {math.prod(counts)}")
        return counts

    def _check_tiles(self, tiles: Integers) -> None:
        for column in filter(lambda name: name in self._table.names, _DATA_COLUMNS):
            codec = self._compression if column == "COMPRESSED_DATA" else column
            if codec.startswith(("GZIP", "HCOMPRESS", "PLIO")):
                for tile, content in zip(tiles.tolist(), self._table.heap_bytes(column, tiles), strict=True):
                    if content and not self._is_whole(codec, tile, content):
                        raise self.error(f"is damaged in tile {tile}")
            else:
                self._table.heap_spans(column, tiles)

    def _is_whole(self, codec: str, tile: int, content: bytes) -> bool:
        pixels = 1
        for side, tile_side, count in zip(
            self.shape[::-1], self._tile_shape[::-1], self._tile_counts[::-1], strict=True
        ):
            tile, place = divmod(tile, count)
            pixels *= min(tile_side, side - place * tile_side)
        if codec.startswith("HCOMPRESS"):
            sides = [int.from_bytes(content[at : at + 4]) for at in (2, 6)]
            return len(content) >= 25 and math.prod(sides) == pixels and max(content[22:25]) <= 64
        if codec.startswith("PLIO"):
            words = np.frombuffer(content, ">i2").tolist()
            return len(words) >= 7 and words[1:3] == [7, -100] and (words[4] << 15) + words[3] == len(words)
        unpacker = zlib.decompressobj(wbits=31)
        try:
            size = len(unpacker.decompress(content, 8 * pixels + 1))
        except zlib.error:
            return False
        return unpacker.eof and size in (pixels, 2 * pixels, 4 * pixels, 8 * pixels)
