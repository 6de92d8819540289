"""SExtractor catalogues with VIGNET stamps: FITS_LDAC with one CCD or many, or plain FITS."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import COPY_AGAIN, as_floats
from shapedecon.fits.header import CARD_BYTES, Header
from shapedecon.fits.table import TableHdu
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.inputs.tables.objects import CATALOG_ROLES, ObjectTable
from shapedecon.inputs.wcs import header_from_lines
from shapedecon.records import ImageStack, Integers, Objects

# SExtractor centres a vignette on the pixel that holds the isophotal barycentre.
_ROLES = {**CATALOG_ROLES, "anchor_x": ("X_IMAGE",), "anchor_y": ("Y_IMAGE",)}
IDS_PER_CHIP = 10**7


def _catalogs(fits: FitsFile) -> list[TableHdu]:
    return [table for table in fits.tables if "VIGNET" in table.names]


class LdacStamps(StampSource):
    kind = "a SExtractor catalogue with VIGNET stamps"
    keys = ("hdu",)

    @staticmethod
    def recognises(fits: FitsFile) -> bool:
        return bool(_catalogs(fits))

    def _open(self) -> None:
        fits, hdu = self._fits, self.config.input.hdu
        self._catalogs = _catalogs(fits) if hdu is None else [fits.table(hdu)]
        if hdu is None and any(f.name == "LDAC_OBJECTS" and f not in self._catalogs for f in fits.tables):
            raise InputError(self.path, "has VIGNET for only some of its CCDs", "Choose one with input.hdu.")
        if fits.hdus[-1].name == "LDAC_IMHEAD":
            raise InputError(self.path, "is cut short: its last CCD has no table of objects", COPY_AGAIN)
        for catalog in self._catalogs:
            shape = catalog.cell_shape("VIGNET")
            if len(shape) != 2 or catalog.column("VIGNET", slice(0)).dtype.kind not in "iuf":
                raise catalog.error("has no images in VIGNET", "Check its TFORM and TDIM cards.")
            self._check_side(catalog, *shape)
        self._tables = [ObjectTable(catalog, _ROLES, self._columns) for catalog in self._catalogs]
        self._shapes = np.array([catalog.cell_shape("VIGNET") for catalog in self._catalogs])
        self._starts = np.cumsum([0, *map(len, self._tables)])
        self.chip_count = len(self._tables)
        headers = [self._image_header(catalog) for catalog in self._catalogs]
        self._noise = np.array([header.number("SEXBKDEV", np.nan) for header in headers], float)
        self.has_positions = all("x" in table for table in self._tables)
        self._choose_ids()
        if all("x" in table or "ra" in table for table in self._tables):
            self._use_wcs(headers)
            self.has_positions |= bool(self._wcs)
        ny, nx = self._shapes[0]
        self.details |= {"stamps": f"{nx} x {ny} pixels", "columns": self._tables[0].summary}
        self.details["CCDs"] = f"{self.chip_count}, in HDUs {', '.join(str(c.index) for c in self._catalogs)}"

    def _image_header(self, catalog: TableHdu) -> Header:
        """The header of the image that the CCD's objects were found on."""
        before = self._fits.hdus[catalog.index - 1]
        if not isinstance(before, TableHdu) or before.name != "LDAC_IMHEAD":
            return self._fits.header
        cells = before.column(before.names[0]) if before.names else np.empty(0)
        if cells.dtype.kind != "U":
            raise before.error("holds no header cards")
        lines = [
            cell[start : start + CARD_BYTES]
            for cell in map(str, cells.flat)
            for start in range(0, len(cell), CARD_BYTES)
        ]
        return header_from_lines(lines, str(self.path))

    def _choose_ids(self) -> None:
        """SExtractor's NUMBER starts afresh on each CCD, and an ID must tell all objects apart."""
        self._id_dtype = np.result_type(*(table.id_dtype for table in self._tables))
        self._id_step = 0
        if self.chip_count > 1 and all(
            table.chosen.get("id", "NUMBER") == "NUMBER" for table in self._tables
        ):
            ids = self.ids(np.arange(len(self)))
            if ids.dtype.kind == "i" and len(np.unique(ids)) < len(ids):
                self._id_step = IDS_PER_CHIP
                self._notes.append(
                    f"NUMBER repeats between CCDs, so ID = {IDS_PER_CHIP} x CCD (0-based) + NUMBER."
                )

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def id_dtype(self) -> np.dtype[Any]:
        return self._id_dtype

    def chips(self, rows: Integers) -> Integers:
        return np.searchsorted(self._starts, rows, side="right") - 1

    def pixel_counts(self, rows: Integers) -> Integers:
        return self._shapes[self.chips(rows)].prod(axis=1)

    def _by_chip(self, rows: Integers) -> Iterator[tuple[int, Integers, Integers]]:
        """Each CCD with its places in `rows` and its own row numbers."""
        chips = self.chips(rows)
        for chip in np.unique(chips).tolist():
            places = np.flatnonzero(chips == chip)
            yield chip, places, rows[places] - self._starts[chip]

    def ids(self, rows: Integers) -> NDArray[Any]:
        ids = np.empty(len(rows), self._id_dtype)
        for chip, places, own in self._by_chip(rows):
            ids[places] = self._tables[chip].read(own, ["id"])["id"]
        return ids + self._id_step * self.chips(rows) if self._id_step else ids

    def _objects(self, rows: Integers) -> Objects:
        values = {role: np.full(len(rows), np.nan) for role in _ROLES if role != "id"}
        for chip, places, own in self._by_chip(rows):
            for role, column in self._tables[chip].read(own, values).items():
                values[role][places] = column
        chips = self.chips(rows)
        for axis, middle in zip("yx", (self._shapes[chips] // 2).T, strict=True):
            position, anchor = values[axis], values.pop(f"anchor_{axis}")
            offset = position - np.floor(np.where(np.isnan(anchor), position, anchor) + 0.49999)
            values[f"image_{axis}"], values[axis] = position, middle + np.nan_to_num(offset)
        return Objects.create(self.ids(rows), noise=self._noise[chips], **values)

    def _pixels(self, rows: Integers) -> tuple[ImageStack, ImageStack | None]:
        images: list[NDArray[Any]] = [np.empty(0)] * len(rows)
        for chip, places, own in self._by_chip(rows):
            for place, image in zip(
                places, as_floats(self._catalogs[chip].column("VIGNET", own)), strict=True
            ):
                images[place] = image
        return ImageStack.from_images(images), None
