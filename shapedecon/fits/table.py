"""FITS tables, read by row."""

import math
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shapedecon.fits.hdu import READ_BYTES, Hdu, physical
from shapedecon.records import Integers, Table

Rows = Integers | slice | None

_TYPES = {"L": "S1", "A": "S1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4"}
_TYPES |= {"D": ">f8", "C": ">c8", "M": ">c16", "P": ">u4", "Q": ">u8"}
_BINARY_FORM = re.compile(r"([0-9]*)(?:([PQ])([LAXBIJKEDCM]).*|([LAXBIJKEDCM])[^PQ]*)")
_ASCII_FORM = re.compile(r"([AIFED])([1-9][0-9]*)(\.[0-9]+)?")


class _Field(NamedTuple):
    number: int
    offset: int
    code: str  # the TFORM letter of the values
    stored: np.dtype[Any]  # one row's bytes: the values, or their place in the heap
    in_heap: bool


class TableHdu(Hdu):
    """A binary or ASCII table. Column names are in upper case, numbers in native order, text is str."""

    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.header.integer("NAXIS2") if self._row_bytes else 0

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._fields)

    def unit(self, name: str) -> str:
        return self.header.text(f"TUNIT{self._field(name).number}")

    def cell_shape(self, name: str) -> tuple[int, ...]:
        """The shape of one row of a column of fixed width."""
        return self._field(name).stored.shape

    def column(self, name: str, rows: Rows = None) -> NDArray[Any]:
        return self.columns([name], rows)[name.upper()]

    def read(self, rows: Rows = None, columns: Iterable[str] | None = None) -> Table:
        """Rows as a structured array."""
        values = self.columns(self.names if columns is None else columns, rows)
        layout = [(name, column.dtype, column.shape[1:]) for name, column in values.items()]
        table = np.empty(len(self._indices(rows)), layout)
        for name, column in values.items():
            table[name] = column
        return table

    def columns(self, names: Iterable[str], rows: Rows = None) -> dict[str, NDArray[Any]]:
        """Some columns by name. Arrays of varying length are padded with zeros."""
        fields = {name.upper(): self._field(name) for name in names}
        stored = self._stored(fields, self._indices(rows))
        return {name: self._decode(name, field, stored[name]) for name, field in fields.items()}

    def heap_spans(self, name: str, rows: Integers) -> Integers:
        """Length and offset in the heap of each row of a column of varying length, checked."""
        field = self._field(name)
        if not field.in_heap:
            raise self.header.damaged(f"TFORM{field.number}", "an array of varying length")
        return self._checked_spans(name, field, self._stored({name: field}, rows)[name])

    def heap_bytes(self, name: str, rows: Integers) -> list[bytes]:
        """The stored bytes of each row of a column of varying length."""
        lengths, offsets = self.heap_spans(name, rows).T
        sizes = lengths * np.dtype(_TYPES[self._field(name).code]).itemsize
        content = self.read_spans(self._heap_start + offsets, sizes, np.dtype("u1"))
        return [part.tobytes() for part in np.split(content, np.cumsum(sizes))[:-1]]

    def _stored(self, fields: dict[str, _Field], indices: Integers) -> dict[str, NDArray[Any]]:
        stored = {
            name: np.empty((len(indices), *field.stored.shape), field.stored.base.newbyteorder("="))
            for name, field in fields.items()
        }
        step = max(1, READ_BYTES // self._row_bytes)
        for start in range(0, len(indices) if fields else 0, step):
            block = indices[start : start + step]
            records = self.read_spans(block, np.ones_like(block), np.dtype(f"V{self._row_bytes}"))
            for name, field in fields.items():
                stored[name][start : start + step] = records.getfield(field.stored, field.offset)
        return stored

    def _indices(self, rows: Rows) -> Integers:
        if rows is None or isinstance(rows, slice):
            return np.arange(*(rows or slice(None)).indices(len(self)))
        return np.asarray(rows, np.int64)

    def _field(self, name: str) -> _Field:
        if name.upper() not in self._fields:
            raise self.error(f"has no column {name}", f"Its columns are: {', '.join(self.names[:40])}.")
        if name.upper() in self._repeated:
            raise self.error(f"has two columns called {name}", "Rename one of them.")
        return self._fields[name.upper()]

    @cached_property
    def _row_bytes(self) -> int:
        return self.header.integer("NAXIS1", low=1, high=2**31 - 1)

    @cached_property
    def _is_ascii(self) -> bool:
        return self.header.text("XTENSION").upper() == "TABLE"

    @cached_property
    def _all_names(self) -> list[str]:
        count = self.header.integer("TFIELDS", high=999)
        return [
            self.header.text(f"TTYPE{number}").upper() or f"COL{number}" for number in range(1, count + 1)
        ]

    @cached_property
    def _repeated(self) -> set[str]:
        return {name for name in self._all_names if self._all_names.count(name) > 1}

    @cached_property
    def _fields(self) -> dict[str, _Field]:
        if self.header.integer("NAXIS") != 2 or self.header.number("BITPIX") != 8:
            raise self.error("is not laid out as a table")
        fields, offset = {}, 0
        for number, name in enumerate(self._all_names, 1):
            field = self._ascii_field(number) if self._is_ascii else self._binary_field(number, offset)
            fields[name], offset = field, field.offset + field.stored.itemsize
            if offset > self._row_bytes:
                raise self.error("has columns wider than its rows")
        if fields and not self._is_ascii and offset != self._row_bytes:
            raise self.error("has columns that do not fill its rows")
        return fields

    def _ascii_field(self, number: int) -> _Field:
        form = _ASCII_FORM.fullmatch(self.header.text(f"TFORM{number}").upper())
        if not form or int(form[2]) > self._row_bytes:
            raise self.header.damaged(f"TFORM{number}", "a column format")
        start = self.header.integer(f"TBCOL{number}", low=1) - 1
        return _Field(number, start, form[1], np.dtype(f"S{int(form[2])}"), False)

    def _binary_field(self, number: int, offset: int) -> _Field:
        text = self.header.text(f"TFORM{number}").upper()
        # GalSim and older pyfits write text columns as A256.
        form = _BINARY_FORM.fullmatch(re.sub(r"^A([0-9]+)$", r"\1A", text))
        if not form:
            raise self.header.damaged(f"TFORM{number}", "a column format")
        if form[2]:
            return _Field(number, offset, form[3], np.dtype((_TYPES[form[2]], (2,))), True)
        code, count = form[4], int(form[1] or 1)
        count = (count + 7) // 8 if code == "X" else count
        if count * np.dtype(_TYPES[code]).itemsize > self._row_bytes:
            raise self.error("has columns wider than its rows")
        axes = tuple(int(n) for n in reversed(re.findall("[0-9]+", self.header.text(f"TDIM{number}"))))
        if not axes or math.prod(axes) != count or len(axes) > 8 or not count:
            axes = (count,) if count != 1 or code == "A" else ()
        if code == "A" and count:
            return _Field(number, offset, code, np.dtype((f"S{axes[-1]}", axes[:-1])), False)
        return _Field(number, offset, code, np.dtype((_TYPES[code], axes)), False)

    def _decode(self, name: str, field: _Field, stored: NDArray[Any]) -> NDArray[Any]:
        if field.in_heap:
            stored = self._from_heap(name, field, stored)
        if field.code == "A":
            return _text(stored)
        if field.code == "L":
            return stored == b"T"
        null = self.header.get(f"TNULL{field.number}")
        if self._is_ascii:
            stored, null = self._ascii_numbers(name, field, _text(stored), str(null).strip()), None
        scale = self.header.number(f"TSCAL{field.number}", 1)
        zero = self.header.number(f"TZERO{field.number}", 0)
        return physical(stored, scale, zero, null if type(null) is int else None)

    def _ascii_numbers(self, name: str, field: _Field, text: NDArray[Any], null: str) -> NDArray[Any]:
        blank = (text == "") | (text == null)
        try:
            if field.code == "I" and not blank.any():
                return text.astype(np.int64)
            return np.array([float(cell.upper().replace("D", "E")) for cell in np.where(blank, "nan", text)])
        except (ValueError, OverflowError):
            raise self.error(f"has text in its numeric column {name}") from None

    def _checked_spans(self, name: str, field: _Field, stored: NDArray[Any]) -> Integers:
        room = self.extent.data_bytes - self._heap_start
        item_bytes = np.dtype(_TYPES[field.code]).itemsize
        if (stored[:, 0].astype(float) * item_bytes + stored[:, 1] > room).any():
            raise self.error(f"has entries of {name} that point outside its data")
        return stored.astype(np.int64)

    @cached_property
    def _heap_start(self) -> int:
        table_bytes = self._row_bytes * len(self)
        return self.header.integer("THEAP", table_bytes, low=table_bytes)

    def _from_heap(self, name: str, field: _Field, stored: NDArray[Any]) -> NDArray[Any]:
        lengths, offsets = self._checked_spans(name, field, stored).T
        dtype, width = np.dtype(_TYPES[field.code]), int(lengths.max(initial=1))
        if len(lengths) * width > 1000 * self.extent.data_bytes:
            raise self.error(f"has entries of {name} of very unequal length")
        content = self.read_spans(self._heap_start + offsets, lengths * dtype.itemsize, np.dtype("u1"))
        values = np.zeros((len(lengths), width), dtype.newbyteorder("="))
        values[np.arange(width) < lengths[:, None]] = content.view(dtype)
        return values.view(f"S{width}")[:, 0] if field.code == "A" else values


def _text(stored: NDArray[Any]) -> NDArray[Any]:
    """Text of the column's full width, so that its type is the same whichever rows are read."""
    codes = np.ascontiguousarray(stored).view(np.uint8).reshape(*stored.shape, stored.itemsize)
    # What follows the first zero byte is undefined.
    codes = codes * np.logical_and.accumulate(codes != 0, axis=-1)
    stored = np.strings.rstrip(codes.view(stored.dtype)[..., 0])
    if codes.max(initial=0) > 127:
        stored = np.strings.decode(stored, "utf-8", "replace")
    return stored.astype(f"U{codes.shape[-1]}")
