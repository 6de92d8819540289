"""FITS binary tables, streamed in one pass with their checksums.

astropy makes the headers. The rows are written here: astropy needs them all in memory to sum them, and fitsio
ignores write errors when it closes a file, so a full disk can go unnoticed.
"""

import re
import string
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, BinaryIO
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from shapedecon.columns import Column
from shapedecon.fits.hdu import BLOCK_BYTES, folded, word_sum
from shapedecon.records import Table

Card = tuple[str, str | int | bool, str]  # keyword, value, comment

_KEPT_AS_IS = string.punctuation + " "
_LOOKS_ENCODED = re.compile("%(?=[0-9A-Fa-f]{2})")


def encode_text(texts: Iterable[str]) -> NDArray[np.bytes_]:
    """Text as FITS allows it.

    UTF-8 bytes outside printable ASCII, a final space, and a `%` before two hexadecimal digits become %XX.
    """
    quoted = (quote(_LOOKS_ENCODED.sub("%25", text), _KEPT_AS_IS, errors="surrogateescape") for text in texts)
    return np.array([text[:-1] + "%20" if text.endswith(" ") else text for text in quoted], dtype="S")


def decode_text(column: NDArray[Any]) -> NDArray[np.str_]:
    """The inverse of `encode_text`."""
    texts = np.strings.rstrip(column.astype("U"), " ")
    if (np.strings.find(texts, "%") < 0).all():
        return texts
    return np.array([unquote(text, errors="surrogateescape") for text in texts.tolist()], dtype="U")


def make_table(columns: Mapping[str, NDArray[Any]]) -> Table:
    """A structured array from named columns."""
    layout = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    table = np.empty(len(next(iter(columns.values()))), dtype=layout)
    for name, values in columns.items():
        table[name] = values
    return table


def write_primary(file: BinaryIO, cards: Sequence[Card]) -> None:
    """A primary HDU with no data."""
    from astropy.io import fits

    header = fits.PrimaryHDU().header
    header.extend(cards)
    file.write(_with_checksums(header, 0))


def write_table(
    file: BinaryIO,
    name: str,
    dtype: np.dtype[Any],
    blocks: Iterable[Table],
    columns: Sequence[Column],
    cards: Sequence[Card] = (),
) -> None:
    """One table from `blocks` of rows. `columns` describes the fields of `dtype`, in the same order."""
    stored = dtype.newbyteorder(">")
    logical = [field for field in dtype.names or () if dtype[field].kind == "b"]
    header = _table_header(name, dtype, tuple(columns)).copy()
    header.extend(cards)
    header_at = file.tell()
    file.write(_with_checksums(header, 0))
    length = data_sum = 0
    for block in blocks:
        rows = np.ascontiguousarray(block.astype(stored, copy=bool(logical)))
        for field in logical:
            rows[field].view(np.uint8)[:] = np.where(block[field], ord("T"), ord("F"))
        data = rows.view(np.uint8)
        # Ones' complement sums rotate with their data, so a block need not start on a whole word.
        data_sum = folded(data_sum + (word_sum(data) << (-8 * length) % 32))
        file.write(data.data)
        length += len(data)
    file.write(bytes(-length % BLOCK_BYTES))
    end = file.tell()
    file.seek(header_at)
    header["NAXIS2"] = length // stored.itemsize
    file.write(_with_checksums(header, data_sum))
    file.seek(end)


@lru_cache(64)
def _table_header(name: str, dtype: np.dtype[Any], columns: tuple[Column, ...]) -> Any:
    from astropy.io import fits

    hdu = fits.BinTableHDU()  # given data at once, it would take a tenth of a second to import astropy.table
    hdu.data, hdu.name = np.zeros(0, dtype), name
    header = hdu.header
    for number, column in enumerate(columns, start=1):
        if column.unit:
            header.append((f"TUNIT{number}", column.unit), end=True)
        header.append((f"TCOMM{number}", column.description), end=True)
    return header


def _with_checksums(header: Any, data_sum: int) -> bytes:
    """The header's blocks. Its checksums carry no date, so equal data give equal files."""
    header["CHECKSUM"] = "0" * 16, "HDU checksum"
    header["DATASUM"] = str(data_sum), "data checksum"
    total = folded(word_sum(np.frombuffer(header.tostring().encode("ascii"), np.uint8)) + data_sum)
    header["CHECKSUM"] = _encode_checksum(total ^ 0xFFFFFFFF)
    return bytes(header.tostring().encode("ascii"))


def _encode_checksum(value: int) -> str:
    """Sixteen letters and digits that add `value` to a header's sum, by the FITS standard's appendix J."""
    characters = bytearray(16)
    for position, byte in enumerate(value.to_bytes(4)):
        quarters = [ord("0") + byte // 4] * 4
        quarters[0] += byte % 4
        for first in (0, 2):
            while not bytes(quarters[first : first + 2]).isalnum():
                quarters[first] += 1
                quarters[first + 1] -= 1
        characters[position::4] = quarters
    return (characters[-1:] + characters[:-1]).decode()
