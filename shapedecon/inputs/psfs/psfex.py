"""PSFEx models: images that are polynomials in the position on the CCD."""

import re
from itertools import product

import numpy as np

from shapedecon.config.schema import Config
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import as_floats
from shapedecon.fits.table import TableHdu
from shapedecon.inputs.psfs.source import PositionalPsfs, check_psf_side
from shapedecon.psf_field import combine
from shapedecon.records import Floats, ImageStack, Integers, Objects, PsfBatch, PsfImages

_POSITION = re.compile(r"([XY])[A-Z]*_IMAGE(_DBL)?")
_MAX_DEGREE = 10


def _models(fits: FitsFile) -> list[TableHdu]:
    return [table for table in fits.tables if "PSF_MASK" in table.names]


class _ChipModel:
    def __init__(self, table: TableHdu) -> None:
        header = table.header
        self.sampling = float(header.number("PSF_SAMP"))
        if not 1 / 64 <= self.sampling <= 64:
            raise header.damaged("PSF_SAMP", "a pixel size from 1/64 to 64")
        self.shape = (header.integer("PSFAXIS2", low=3), header.integer("PSFAXIS1", low=3))
        check_psf_side(table, *self.shape)
        self.variables: list[tuple[str, float, float]] = []
        groups = []
        for axis in range(1, header.integer("POLNAXIS", high=9) + 1):
            name = _POSITION.fullmatch(header.text(f"POLNAME{axis}").upper())
            if not name or axis > 2:
                cause = f"depends on {header.text(f'POLNAME{axis}')!r}, which is no position on the image"
                raise table.error(cause, "Run PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE.")
            if not header.number(f"POLSCAL{axis}") > 0:
                raise header.damaged(f"POLSCAL{axis}", "a positive number")
            self.variables.append((name[1], header.number(f"POLZERO{axis}"), header.number(f"POLSCAL{axis}")))
            groups.append(header.integer(f"POLGRP{axis}", low=1))
        degrees = {group: header.integer(f"POLDEG{group}", high=_MAX_DEGREE) for group in groups}
        # The first variable runs fastest, and the powers within a group add up to at most its degree.
        self.powers = [
            powers
            for powers in (each[::-1] for each in product(range(_MAX_DEGREE + 1), repeat=len(groups)))
            if all(np.dot(powers, np.equal(groups, group)) <= degree for group, degree in degrees.items())
        ]
        basis = table.column("PSF_MASK")
        if basis.dtype.kind != "f" or basis.size != len(self.powers) * self.shape[0] * self.shape[1]:
            raise table.error(f"does not hold the {len(self.powers)} images that its header announces")
        self.basis = as_floats(basis).reshape(len(self.powers), -1)
        if not np.isfinite(self.basis).all():
            raise table.error("has pixels that are not finite", "Run PSFEx again.")

    def images(self, x: Floats, y: Floats) -> Floats:
        terms = np.ones((len(x), len(self.powers)))
        with np.errstate(all="ignore"):
            for (axis, zero, scale), powers in zip(self.variables, np.transpose(self.powers), strict=True):
                terms *= np.vander(((x if axis == "X" else y) - zero) / scale, max(powers) + 1, True)[
                    :, powers
                ]
        return combine(terms, self.basis)


class PsfexPsfs(PositionalPsfs):
    kind = "PSFEx model"

    @staticmethod
    def recognises(fits: FitsFile) -> bool:
        return bool(_models(fits))

    def __init__(self, fits: FitsFile, config: Config, hdu: str | None = None) -> None:
        super().__init__(fits)
        tables = _models(fits) if hdu is None else [fits.table(hdu)]
        self._chips = [_ChipModel(table) for table in tables]
        self.chip_count, first = len(tables), self._chips[0]
        for table, chip in zip(tables, self._chips, strict=True):
            if (chip.sampling, chip.shape) != (first.sampling, first.shape):
                remedy = "Run PSFEx with a fixed PSF_SAMPLING, or measure one CCD at a time."
                raise table.error("differs from the first CCD in its sampling or size", remedy)
        self.varies = any(len(chip.powers) > 1 for chip in self._chips)
        self._constant = self._stack(np.array([chip.basis[0] for chip in self._chips]))
        self.details["model"] = (
            f"{first.shape[1]} x {first.shape[0]} samples of {first.sampling:.4g} pixels, "
            f"{len(first.powers)} terms in position"
        )
        self.details["CCDs"] = str(self.chip_count)

    def at(self, rows: Integers, objects: Objects) -> PsfBatch:
        chips = self._stamps.chips(rows) if self._stamps else np.zeros(len(rows), np.int64)
        if not self.varies:
            return PsfBatch(chips, None, self._constant)
        images = np.empty((len(rows), self._chips[0].basis.shape[1]))
        for chip in np.unique(chips):
            on_chip = chips == chip
            images[on_chip] = self._chips[chip].images(objects.image_x[on_chip], objects.image_y[on_chip])
        index = np.where(np.isfinite(images).all(axis=1), np.arange(len(rows)), -1)
        return PsfBatch(index, None, self._stack(images))

    def _stack(self, images: Floats) -> PsfImages:
        first = self._chips[0]
        # PSFEx fits the stars as they were recorded, so at any sampling its model includes the pixel.
        return PsfImages(ImageStack.from_cube(images.reshape(-1, *first.shape)), first.sampling, True)
