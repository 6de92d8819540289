"""One image whose objects are to be found, cell by cell."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from shapedecon.config.paths import stem
from shapedecon.config.schema import Config
from shapedecon.config.tile import Tile
from shapedecon.errors import InputError
from shapedecon.flags import CalFlag
from shapedecon.inputs.area import Area
from shapedecon.inputs.cells import CellGrid
from shapedecon.inputs.exposure import open_exposure
from shapedecon.inputs.psfs.native import FieldPsfs
from shapedecon.inputs.psfs.opening import PsfSource, open_psf
from shapedecon.inputs.psfs.source import ListedPsfs
from shapedecon.inputs.stamps.placed import PlacedStamps
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.measurement.calibration.galaxy import MIN_MARGIN
from shapedecon.measurement.detection.detector import Detector
from shapedecon.psf_field import PsfField
from shapedecon.records import Integers, Objects
from shapedecon.survey.detection.detections import CellObjects, Detections
from shapedecon.survey.detection.image import CleanImage, Overview
from shapedecon.survey.detection.overview import take_overview
from shapedecon.survey.detection.stars import fit_stars, share_far_from_stars
from shapedecon.survey.fingerprint import digest

CELL_SIZE = 256
_CELLS_AT_ONCE = 8
_UNUSED_KEYS = ("catalog", "segmentation", "magnitudes")
_ID_STEPS = 2  # to a pixel; two objects never lie that near


class DetectionTile:
    """`cells` is a source of stamps with one row for each cell that the tile owns a part of."""

    def __init__(self, tile: Tile, config: Config, overview: Overview | None = None) -> None:
        for name in _UNUSED_KEYS:
            if getattr(config.input, name) is not None:
                cause = f"is searched for objects, so input.{name} does not apply"
                raise InputError(tile.stamps, cause, "Remove that key, or leave out --detect.")
        self.config, self._overview = config, overview
        self.exposure = open_exposure(tile.stamps, config)
        self._given_psfs: PsfSource | None = None
        try:
            self.area = Area(self.exposure)
            self._lay_cells(CellGrid.covering(self.exposure.shape, config.detection.cell_size or CELL_SIZE))
            if tile.psf or self.exposure.psf_name:
                self._open_psfs(tile)
        except BaseException:
            self.close()
            raise

    def _open_psfs(self, tile: Tile) -> None:
        name = tile.psf or self.exposure.psf_name or ""
        self._given_psfs = psfs = open_psf(name, self.config)
        if isinstance(psfs, ListedPsfs) and psfs.count > 1:
            cause = (
                f"holds {psfs.count} PSFs with no places on the image, and --detect has no list of objects"
            )
            raise InputError(psfs.path, cause, "Give one PSF, or a model that depends on the position.")
        psfs.attach(self.cells)
        if psfs.cell and not self.config.detection.cell_size:
            self._lay_cells(CellGrid.aligned(self.exposure.shape, psfs.cell))
            psfs.attach(self.cells)

    def _lay_cells(self, grid: CellGrid) -> None:
        self.grid, self._numbers = grid, self.area.cells_of(grid)
        reader = PlacedStamps(
            self.exposure,
            *grid.middles(self._numbers),
            (grid.ny, grid.nx),
            lambda _, *box: self.image.window(*box),
        )
        self.cells = StampSource(reader)

    def close(self) -> None:
        if self._given_psfs:
            self._given_psfs.close()
        self.exposure.close()

    @property
    def psf_files(self) -> list[Path]:
        return self._given_psfs.files if self._given_psfs else []

    def overview(self, psf: PsfField | None = None) -> Overview:
        """It takes a pass over the image, unless it was given. `psf` is one that was fitted before."""
        if self._overview is None:
            overview, peaks = take_overview(self.exposure, self.area)
            if self._given_psfs is None and psf is None:
                psf = fit_stars(CleanImage(self.exposure, overview), peaks)
                overview = replace(
                    overview, far_from_stars=share_far_from_stars(psf, peaks, self.exposure.shape)
                )
            self._overview = replace(overview, psf=psf)
        return self._overview

    @cached_property
    def image(self) -> CleanImage:
        return CleanImage(self.exposure, self.overview())

    @cached_property
    def psfs(self) -> PsfSource:
        field = self.overview().psf
        return FieldPsfs(self.exposure.inputs.fits, field) if field else cast(PsfSource, self._given_psfs)

    @property
    def notes(self) -> tuple[str, ...]:
        """Those that need no overview."""
        return (*self.exposure.notes, *(self._given_psfs.notes if self._given_psfs else ()))

    def row_at(self, x: float, y: float) -> int:
        """The row in `cells` of the cell that holds a 0-based position."""
        return int(np.searchsorted(self._numbers, self.grid.cell_at(x, y)))

    def detect(self, rows: Integers, detector: Detector) -> Iterator[Detections]:
        """The objects of these rows of `cells`, some cells at a time."""
        return (found.folded() for found in self.peaks(rows, detector))

    def peaks(self, rows: Integers, detector: Detector) -> Iterator[Detections]:
        """The same, before the bumps on an object's light join its row."""
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            some = rows[start : start + _CELLS_AT_ONCE]
            middles = self.cells.objects(some)
            psfs, side = self.psfs.at(some, middles), detector.side_for(max(self.grid.nx, self.grid.ny))
            cells = []
            for place, row in enumerate(some.tolist()):
                jacobian = None if middles.jacobian is None else middles.jacobian[place]
                optics = detector.optics(psfs.take(np.array([place])), jacobian, side)
                box = self.grid.box(self._numbers[row])
                left, bottom = box.left - (side - box.nx) // 2, box.bottom - (side - box.ny) // 2
                window = self.image.window(left, bottom, side, side)
                found = detector.detect(*window, optics, self._noise_key, left, bottom)
                cells.append(CellObjects(row, box, left, bottom, window, found))
            yield self._gather(cells, detector.scale)

    def _gather(self, cells: list[CellObjects], scale: float) -> Detections:
        detections = Detections.of_cells(cells, self.config.input, self.image.has_weights)
        (ny, nx), x, y = self.exposure.shape, detections.x, detections.y
        near_edge = (
            np.minimum(np.minimum(x, nx - 1 - x), np.minimum(y, ny - 1 - y)) + 0.5 < MIN_MARGIN * scale
        )
        flags = detections.shears["flags"]
        flags[near_edge] = flags[near_edge] & ~int(CalFlag.MASKED) | int(CalFlag.EDGE)
        steps_x, steps_y = (np.floor(_ID_STEPS * (axis + 0.5)).astype(np.int64) for axis in (x, y))
        zero_point = self.exposure.zero_point
        with np.errstate(all="ignore"):
            mag = None if zero_point is None else zero_point - 2.5 * np.log10(detections.outlines["flux"])
        objects = Objects.create(
            self._first_id + steps_y * _ID_STEPS * nx + steps_x,
            mag=mag,
            noise=self.overview().rms.at(x, y),
            image_x=x + 1,
            image_y=y + 1,
        )
        objects = self.cells.placed(objects)
        return detections.with_objects(objects).take(np.flatnonzero(self.area.owns(objects)))

    @cached_property
    def _noise_key(self) -> int:
        """From the image's name and its place on the sky: simulations at opposite shears can share it."""
        exposure, first = self.exposure, np.ones(1)
        corner = np.ravel(exposure.wcs.to_sky(first, first)).round(5).tolist() if exposure.wcs else None
        return int(digest(stem(exposure.path), exposure.layers.image.index, repr(corner))[:15], 16)

    @cached_property
    def _first_id(self) -> int:
        """From the same and from some pixels, which tell apart images of one name in several folders."""
        image, (ny, nx) = self.exposure.layers.image, self.exposure.shape
        rows = (
            image.window(slice(y, y + 1), slice(0, nx))
            for y in np.linspace(0, ny - 1, 8).astype(int).tolist()
        )
        content = [zlib.crc32(np.nan_to_num(row.astype("<f4")).tobytes()) for row in rows]
        return int(digest(self._noise_key, content)[:16], 16) % (2**63 - 2**44)
