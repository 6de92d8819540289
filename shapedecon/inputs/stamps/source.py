"""What every reader of stamps offers, and the steps they share: WCS, magnitudes, noise and background."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from shapedecon.config.inputs import ColumnsConfig, InputConfig
from shapedecon.config.paths import companion
from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import Hdu
from shapedecon.fits.header import Header
from shapedecon.inputs.stamps.background import border_levels, mask_filled, sky_notes, subtract
from shapedecon.inputs.tables.magnitudes import MagnitudeTable, read_magnitudes
from shapedecon.inputs.wcs import Wcs, read_wcs, read_wcs_file
from shapedecon.limits import MAX_STAMP_SIDE
from shapedecon.records import Floats, ImageStack, Integers, Objects, StampBatch

if TYPE_CHECKING:
    from shapedecon.inputs.psfs.source import PsfSource

# Keys that would change the result, so a reader that cannot honour one refuses it.
_SPECIFIC_KEYS = ("catalog", "hdu", "weight", "segmentation", "mask", "cutout")
_SAMPLE = 16


class StampSource(ABC):
    """The stamps of one input. `rows` are 0-based; what a row yields does not depend on the others."""

    kind: ClassVar[str]
    keys: ClassVar[tuple[str, ...]] = ()  # those of _SPECIFIC_KEYS that the reader uses
    chip_count = 1
    has_jacobians = False  # from the file itself, without a WCS
    has_positions = False  # on the parent image
    correlation_file: Path | None = None  # the noise correlation function that the input names

    def __init__(self, fits: FitsFile, config: Config) -> None:
        self.path, self.config, self._fits = fits.path, config, fits
        self.files: list[Path] = [fits.path]
        self.details: dict[str, str] = {}  # what is used from the file, for `inspect`
        self._notes: list[str] = []
        self._open_files = [fits]
        self._wcs: list[Wcs] = []  # one for each chip, or none
        for field in fields(InputConfig):
            unused = field.name in _SPECIFIC_KEYS and field.name not in self.keys
            if unused and getattr(config.input, field.name) != field.default:
                cause = f"holds {self.kind}, to which input.{field.name} does not apply"
                raise InputError(fits.path, cause, "Remove that key.")
        try:
            self._open()
            if config.input.wcs:
                self._use_wcs([])
            self._magnitudes = self._open_magnitudes()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        for fits in self._open_files:
            fits.close()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _open(self) -> None:
        """Check the file's layout, before any pixel is read."""

    @abstractmethod
    def _objects(self, rows: Integers) -> Objects:
        """What the file itself says."""

    @abstractmethod
    def _pixels(self, rows: Integers) -> tuple[ImageStack, ImageStack | None]:
        """Pixels and weights."""

    @abstractmethod
    def pixel_counts(self, rows: Integers) -> Integers:
        """The pixels in each stamp."""

    @property
    @abstractmethod
    def id_dtype(self) -> np.dtype[Any]: ...

    @property
    def knows_sky(self) -> bool:
        """Whether there are Jacobians, even if the shears stay in the pixel frame."""
        return self.has_jacobians or bool(self._wcs)

    @property
    def sky_frame(self) -> bool:
        return self.knows_sky and self.config.input.frame == "auto"

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed or looks wrong."""
        sky = sky_notes(self.read(self.sample(_SAMPLE)), self.config.noise.correlation == "measure")
        return (*self._notes, *self._magnitude_notes(), *sky)

    def embedded_psfs(self) -> PsfSource | None:
        return None

    def chips(self, rows: Integers) -> Integers:
        """The 0-based CCD of each object."""
        return np.zeros(len(rows), np.int64)

    def ids(self, rows: Integers) -> np.ndarray[Any, Any]:
        return self._objects(rows).ids

    def jacobians(self, rows: Integers) -> Floats | None:
        """The Jacobians, even if the shears stay in the pixel frame."""
        return self._located(rows).jacobian

    def objects(self, rows: Integers) -> Objects:
        objects = self._located(np.asarray(rows, np.int64))
        changes: dict[str, Any] = {} if self.sky_frame else {"jacobian": None}
        if self._magnitudes is not None:
            changes["mag"] = self._magnitudes.look_up(objects.ids)
        noise = self.config.input.noise
        changes["noise"] = (
            np.full(len(objects), noise) if noise else np.where(objects.noise > 0, objects.noise, np.nan)
        )
        return replace(objects, **changes)

    def read(self, rows: Integers) -> StampBatch:
        rows = np.asarray(rows, np.int64)
        pixels, weights = self._pixels(rows)
        self._mask_filled(pixels)
        background = self.config.input.background
        if background == "estimate":
            pixels = subtract(pixels, self._estimated_levels(rows, pixels, weights))
        elif np.any(levels := self._stated_levels(rows) if background is None else background):
            pixels = subtract(pixels, levels)
        return StampBatch(self.objects(rows), pixels, weights)

    def _mask_filled(self, pixels: ImageStack) -> None:
        if self.config.input.fill_value is not None:
            mask_filled(pixels, self.config.input.fill_value)

    def _stated_levels(self, rows: Integers) -> Floats | float:
        """The background that the file says is still in its pixels."""
        return 0.0

    def _estimated_levels(self, rows: Integers, pixels: ImageStack, weights: ImageStack | None) -> Floats:
        return border_levels(pixels, weights)[0]

    def _check_side(self, hdu: Hdu, *sides: int) -> None:
        if max(sides) > MAX_STAMP_SIDE:
            cause = f"has stamps {max(sides)} pixels wide, above the limit of {MAX_STAMP_SIDE}"
            raise hdu.error(
                cause, "Cut smaller stamps; for a whole image, name its catalogue in input.catalog."
            )

    def _companion(self, name: str) -> tuple[Path, str | None]:
        path, hdu = companion(name, self.path)
        if path not in self.files:
            self.files.append(path)
        return path, hdu

    def _open_companion(self, path: Path) -> FitsFile:
        for fits in self._open_files:
            if fits.path.absolute() == path.absolute():
                return fits
        self._open_files.append(FitsFile(path))
        return self._open_files[-1]

    def _use_wcs(self, headers: list[Header]) -> None:
        """Take the WCS of each chip from `input.wcs`, or else from `headers`."""
        if self._wcs:
            return
        if self.config.input.wcs:
            path, hdu = self._companion(self.config.input.wcs)
            self._wcs = read_wcs_file(path, hdu)
            if len(self._wcs) != self.chip_count:
                cause = f"holds {len(self._wcs)} WCS, but {self.path} has {self.chip_count} CCDs"
                raise InputError(path, cause, "Choose one HDU, as in header.fits[1].")
            first = self._objects(np.arange(min(len(self), _SAMPLE))) if not self.has_positions else None
            if first is not None and len(first) and not np.isfinite(first.ra).any():
                cause = "gives neither image nor sky positions, so input.wcs cannot be applied"
                raise InputError(self.path, cause, "Add X_IMAGE and Y_IMAGE, or RA and DEC.")
            self.has_positions = True
        else:
            self._wcs = [wcs for wcs in map(self._header_wcs, headers) if wcs]
            if len(self._wcs) < len(headers):
                self._refuse_mixed_frames(bool(self._wcs), "CCDs")
                self._wcs = []
        if self._wcs:
            self.details["WCS"] = self._wcs[0].name

    def _refuse_mixed_frames(self, some_have_wcs: bool, parts: str) -> None:
        if some_have_wcs and self.config.input.frame == "auto":
            raise InputError(self.path, f"has a WCS for only some of its {parts}", "Set input.frame=pixel.")

    def _header_wcs(self, header: Header) -> Wcs | None:
        try:
            return read_wcs(header)
        except InputError:
            if self.config.input.frame == "pixel":
                return None
            raise

    def _located(self, rows: Integers) -> Objects:
        """The objects with what the WCS adds: Jacobians, and whichever position is missing."""
        objects = self._objects(rows)
        if not self._wcs:
            return objects
        x, y, ra, dec = np.array([objects.image_x, objects.image_y, objects.ra, objects.dec])
        jacobian = np.empty((len(rows), 2, 2))
        chips = self.chips(rows)
        for chip in np.unique(chips):
            wcs, on_chip = self._wcs[chip], chips == chip
            if (lost := on_chip & np.isnan(x + y)).any():
                x[lost], y[lost] = wcs.to_pixel(ra[lost], dec[lost])
            if (lost := on_chip & np.isnan(ra + dec)).any():
                ra[lost], dec[lost] = wcs.to_sky(x[lost], y[lost])
            jacobian[on_chip] = wcs.jacobians(x[on_chip], y[on_chip])
        return replace(objects, image_x=x, image_y=y, ra=ra, dec=dec, jacobian=jacobian)

    @property
    def _columns(self) -> ColumnsConfig:
        """The column mapping for the input's own table: a joined table takes the magnitude's name."""
        columns = self.config.input.columns
        return replace(columns, mag=None) if self.config.input.magnitudes else columns

    def _open_magnitudes(self) -> MagnitudeTable | None:
        if not self.config.input.magnitudes:
            return None
        path, hdu = self._companion(self.config.input.magnitudes)
        table = read_magnitudes(path, hdu, self.config.input.columns)
        self.details["magnitudes"] = f"{path}: {table.summary}"
        self._notes += table.notes
        return table

    def sample(self, size: int) -> Integers:
        """At most `size` rows, spread evenly."""
        return np.unique(np.linspace(0, len(self) - 1, min(len(self), size)).astype(np.int64))

    def _magnitude_notes(self) -> list[str]:
        if self._magnitudes is None or not len(self):
            return []
        matched = self._magnitudes.contains(self.ids(self.sample(1000))).mean()
        if matched == 1:
            return []
        return [f"About {1 - matched:.0%} of the IDs are not in the table of magnitudes."]
