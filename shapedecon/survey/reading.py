"""Reading tiles one after another, with one open at a time."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from shapedecon.config.schema import Config
from shapedecon.config.tile import Tile
from shapedecon.inputs.psfs.opening import PsfSource, psf_for
from shapedecon.inputs.stamps.opening import StampSource, open_stamps
from shapedecon.records import Integers, PsfBatch, StampBatch

BATCH_OBJECTS = 256
_BATCH_PIXELS = 1 << 21


class TileReader:
    """Keeps the last tile open. Tiles that share a PSF get the same objects, so it is prepared only once."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._open: tuple[Tile, StampSource, PsfSource] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open:
            _, stamps, psfs = self._open
            self._open = None
            psfs.close()
            stamps.close()

    def sources(self, tile: Tile) -> tuple[StampSource, PsfSource]:
        if self._open is None or self._open[0] != tile:
            config = tile.configured(self._config)
            stamps = open_stamps(tile.stamps, config)
            try:
                if self._open and tile.psf is not None and tile.psf == self._open[0].psf:
                    _, last_stamps, psfs = self._open
                    psfs.attach(stamps)
                    last_stamps.close()
                else:
                    self.close()
                    psfs = psf_for(stamps, tile.psf, config)
            except BaseException:
                stamps.close()
                self.close()
                raise
            self._open = tile, stamps, psfs
        return self._open[1:]

    def batches(self, tile: Tile, rows: Integers) -> Iterator[tuple[StampBatch, PsfBatch]]:
        """Sorted `rows` in batches of bounded memory."""
        stamps, psfs = self.sources(tile)
        for some in split_by_pixels(rows, stamps.pixel_counts(rows)):
            batch = stamps.read(some)
            yield batch, psfs.at(some, batch.objects)


def split_by_pixels(rows: Integers, pixels: Integers) -> Iterator[Integers]:
    """Consecutive runs of `rows`, each one batch."""
    ends, start = np.cumsum(pixels), 0
    while start < len(rows):
        fitting = int(np.searchsorted(ends, ends[start] - pixels[start] + _BATCH_PIXELS, side="right"))
        stop = min(max(fitting, start + 1), start + BATCH_OBJECTS)
        yield rows[start:stop]
        start = stop
