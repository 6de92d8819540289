"""The native stamp file: a cube STAMPS, an optional cube WEIGHT, and a table OBJECTS."""

from collections.abc import Iterable
from dataclasses import fields
from itertools import chain
from os import PathLike
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from shapedecon.formats.atomic import atomic_output
from shapedecon.formats.fits.file import FitsFile
from shapedecon.formats.fits.hdu import BLOCK_BYTES, as_floats, padded
from shapedecon.formats.fits.image import ImageHdu
from shapedecon.formats.fits.table_writer import make_table
from shapedecon.formats.own_files import check_version, extension_bytes, own_kind, primary_bytes
from shapedecon.formats.stamps.source import StampSource
from shapedecon.formats.tables.objects import ObjectTable
from shapedecon.records import ImageStack, Integers, Objects, StampBatch, Table

FORMAT_VERSION = 1
_JACOBIAN = ("dudx", "dudy", "dvdx", "dvdy")
_COLUMNS = {
    **{role: role.upper() for role in ("id", "mag", "x", "y", "noise", "psf_id", "ra", "dec", *_JACOBIAN)},
    "image_x": "X_IMAGE",
    "image_y": "Y_IMAGE",
}
NO_PSF_ROW = 2**62  # stands for a PSF_ID that is negative or missing; no table has this row


class NativeStamps(StampSource):
    kind = "native stamps"

    @staticmethod
    def recognises(fits: FitsFile) -> bool:
        return "STAMPS" in fits or own_kind(fits) == "stamps"

    def _open(self) -> None:
        fits = self._fits
        check_version(fits, FORMAT_VERSION)
        self._stamps = fits.image("STAMPS")
        self._weights = fits.image("WEIGHT") if "WEIGHT" in fits else None
        roles = {role: (name,) for role, name in _COLUMNS.items()}
        self._table = ObjectTable(fits.table("OBJECTS"), roles, self._columns)
        self._table.require("id", "ID")
        self._check_cubes()
        self.has_positions = "image_x" in self._table
        self.has_jacobians = any(role in self._table for role in _JACOBIAN)
        for role in _JACOBIAN if self.has_jacobians else ():
            self._table.require(role, role.upper())
        ny, nx = self._stamps.shape[-2:]
        self.details |= {"stamps": f"{nx} x {ny} pixels", "columns": self._table.summary}
        if self._weights:
            self.details["weights"] = "HDU WEIGHT"
        for hdu in fits.images:
            if hdu not in (self._stamps, self._weights):
                self._notes.append(f"HDU {hdu.name or hdu.index} is not used; weights go in HDU WEIGHT.")

    def _check_cubes(self) -> None:
        shape = self._stamps.shape
        if len(shape) not in (2, 3) or not all(shape[-2:]):
            raise self._stamps.error(f"has the shape {shape}", "Store a cube of shape (objects, ny, nx).")
        self._check_side(self._stamps, *shape[-2:])
        count = shape[0] if len(shape) == 3 else 1
        if count != len(self._table):
            cause = f"has {count} stamps, but OBJECTS has {len(self._table)} rows"
            raise self._stamps.error(cause, "Store a cube of shape (objects, ny, nx), with a row for each.")
        if self._weights and self._weights.shape != shape:
            cause = f"has the shape {self._weights.shape}, but STAMPS has {shape}"
            raise self._weights.error(cause, "Give every pixel of every stamp its weight.")

    def __len__(self) -> int:
        return len(self._table)

    @property
    def id_dtype(self) -> np.dtype[Any]:
        return self._table.id_dtype

    def pixel_counts(self, rows: Integers) -> Integers:
        return np.full(len(rows), self._stamps.shape[-1] * self._stamps.shape[-2])

    def ids(self, rows: Integers) -> Table:
        return self._table.read(rows, ["id"])["id"]

    def _objects(self, rows: Integers) -> Objects:
        values = self._table.read(rows)
        if self.has_jacobians:
            values["jacobian"] = np.stack([values.pop(role) for role in _JACOBIAN], axis=1).reshape(-1, 2, 2)
        if (row := values.get("psf_id")) is not None:
            is_row = (row >= 0) & (row < NO_PSF_ROW) & (row == np.floor(row))
            values["psf_id"] = np.where(is_row, row, NO_PSF_ROW)
        return Objects.create(values.pop("id"), **values)

    def _pixels(self, rows: Integers) -> tuple[ImageStack, ImageStack | None]:
        return _planes(self._stamps, rows), _planes(self._weights, rows) if self._weights else None


def _planes(cube: ImageHdu, rows: Integers) -> ImageStack:
    return ImageStack.from_cube(as_floats(cube.planes(rows)))


def write_stamps(
    path: str | PathLike[str],
    batches: Iterable[StampBatch],
    count: int,
    truth: Table | None = None,
    *,
    dtype: DTypeLike = np.float32,
) -> None:
    """Stream `count` stamps of one shape into a native file. `truth` becomes the table TRUTH."""
    remaining = (batch for batch in batches if len(batch))
    first = next(remaining, None)
    if first is None:
        raise ValueError("there are no stamps to write")
    stored = np.dtype(dtype).newbyteorder(">")
    shape = (count, *first.pixels.shapes[0].tolist())
    names = ["STAMPS"] if first.weights is None else ["STAMPS", "WEIGHT"]
    with atomic_output(path) as temporary, temporary.open("wb") as file:
        file.write(primary_bytes("stamps", FORMAT_VERSION, len(names) + 1 + (truth is not None)))
        places = [_start_cube(file, name, shape, stored) for name in names]
        end, objects = file.tell(), []
        for batch in chain([first], remaining):
            stacks = [stack for stack in (batch.pixels, batch.weights) if stack is not None]
            if len(stacks) != len(names) or (batch.pixels.shapes != shape[1:]).any():
                raise ValueError("all stamps must have one shape, and all or none of them weights")
            for cube, stack in enumerate(stacks):
                file.seek(places[cube])
                places[cube] += file.write(stack.values.astype(stored).data)
            objects.append(_known_columns(batch.objects))
        table = _object_table(objects)
        if len(table) != count:
            raise ValueError(f"{count} stamps were announced, but {len(table)} came")
        file.seek(end)
        file.write(extension_bytes("OBJECTS", table))
        if truth is not None:
            file.write(extension_bytes("TRUTH", truth))


def _start_cube(file: BinaryIO, name: str, shape: tuple[int, ...], stored: np.dtype[Any]) -> int:
    """Write a cube's header and skip its data; return where those start."""
    from astropy.io import fits

    header = fits.ImageHDU(np.zeros((1, 1, 1), stored), name=name).header
    header.update(NAXIS1=shape[2], NAXIS2=shape[1], NAXIS3=shape[0])
    start = file.tell() + BLOCK_BYTES
    file.write(header.tostring().encode("ascii"))
    file.seek(start + padded(shape[0] * shape[1] * shape[2] * stored.itemsize))
    return start


def _known_columns(objects: Objects) -> dict[str, Table]:
    columns = {field.name: getattr(objects, field.name) for field in fields(objects)}
    columns["id"] = columns.pop("ids")
    if (jacobian := columns.pop("jacobian")) is not None:
        columns |= dict(zip(_JACOBIAN, jacobian.reshape(-1, 4).T, strict=True))
    return {
        role: values
        for role, values in columns.items()
        if role in ("id", "mag", *_JACOBIAN)
        or not (values < 0 if role == "psf_id" else np.isnan(values)).all()
    }


def _object_table(batches: list[dict[str, Table]]) -> Table:
    columns = {
        name: np.concatenate(
            [
                b[role] if role in b else np.full(len(b["id"]), -1 if role == "psf_id" else np.nan)
                for b in batches
            ]
        )
        for role, name in _COLUMNS.items()
        if any(role in batch for batch in batches)
    }
    return make_table(columns)
