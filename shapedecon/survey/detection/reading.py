"""Reading the images of a run one after another, with one open at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from shapedecon.config.schema import Config
from shapedecon.config.tile import Tile
from shapedecon.records import ImageStack, Integers, PsfBatch, StampBatch
from shapedecon.survey.detection.detections import Detections
from shapedecon.survey.detection.image import Overview
from shapedecon.survey.detection.tile import DetectionTile
from shapedecon.survey.reading import split_by_pixels


@dataclass(frozen=True)
class OverviewTaker:
    """The task of a worker."""

    config: Config

    def __call__(self, tile: Tile) -> Overview:
        with DetectionReader(self.config) as reader:
            return reader.open(tile, None).overview()


class DetectionReader:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._open: tuple[Tile, DetectionTile] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = None

    def open(self, tile: Tile, overview: Overview | None) -> DetectionTile:
        if self._open is None or self._open[0] != tile:
            self.close()
            self._open = tile, DetectionTile(tile, tile.configured(self._config), overview)
        return self._open[1]


def stamp_batches(
    image: DetectionTile, found: Detections
) -> Iterator[tuple[Detections, StampBatch, PsfBatch]]:
    """The objects in batches of bounded memory, each with the PSF at its own place."""
    for rows in split_by_pixels(np.arange(len(found)), found.sides**2):
        some = found.take(rows)
        yield some, some.stamps(), image.psfs.at(some.rows, some.objects)


def bare_batch(image: DetectionTile, found: Detections) -> tuple[Detections, StampBatch, PsfBatch]:
    """The objects with no stamps, and with the PSFs of their cells: all that their shears need."""
    cells, places = np.unique(found.rows, return_inverse=True)
    stamps = StampBatch(found.objects, ImageStack(np.empty(0), np.zeros((len(found), 2), np.int64)))
    return found, stamps, image.psfs.at(cells, image.cells.objects(cells)).take(places)


def cell_batches(image: DetectionTile, rows: Integers) -> Iterator[tuple[StampBatch, PsfBatch]]:
    """Whole cells as stamps."""
    for some in split_by_pixels(rows, image.cells.pixel_counts(rows)):
        cells = image.cells.read(some)
        yield cells, image.psfs.at(some, cells.objects)
