"""FITS binary tables, streamed in one pass with their checksums.

fitsio is not used here: it ignores write errors when it closes a file, so a full disk can go unnoticed,
and it reads a table back to sum it.
"""

import string
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from shapedecon.columns import Column
from shapedecon.fits.hdu import BLOCK_BYTES
from shapedecon.records import Table

Card = tuple[str, str | int | bool, str]  # keyword, value, comment

_FORMATS = {"b1": "L", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D"}
_KEPT_AS_IS = string.punctuation.replace("%", "") + " "


def encode_text(texts: Iterable[str]) -> NDArray[np.bytes_]:
    """Text as FITS allows it. `%`, a final space and UTF-8 bytes outside printable ASCII become %XX."""
    quoted = (quote(text, _KEPT_AS_IS, errors="surrogateescape") for text in texts)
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
    start: list[Card] = [("SIMPLE", True, ""), ("BITPIX", 8, ""), ("NAXIS", 0, ""), ("EXTEND", True, "")]
    file.write(_header([*start, *cards], 0))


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
    description = [*_column_cards(dtype, columns), ("EXTNAME", name, ""), *cards]

    def header(rows: int, data_sum: int) -> bytes:
        shape = {"BITPIX": 8, "NAXIS": 2, "NAXIS1": stored.itemsize, "NAXIS2": rows, "PCOUNT": 0, "GCOUNT": 1}
        start: list[Card] = [("XTENSION", "BINTABLE", ""), *((key, n, "") for key, n in shape.items())]
        return _header([*start, ("TFIELDS", len(columns), ""), *description], data_sum)

    header_at = file.tell()
    file.write(header(0, 0))
    length = data_sum = 0
    for block in blocks:
        rows = np.ascontiguousarray(block.astype(stored, copy=bool(logical)))
        for field in logical:
            rows[field].view(np.uint8)[:] = np.where(block[field], ord("T"), ord("F"))
        data = rows.view(np.uint8)
        # Ones' complement sums rotate with their data, so a block need not start on a whole word.
        data_sum = _fold(data_sum + (_word_sum(data) << (-8 * length) % 32))
        file.write(data.data)
        length += len(data)
    file.write(bytes(-length % BLOCK_BYTES))
    end = file.tell()
    file.seek(header_at)
    file.write(header(length // stored.itemsize, data_sum))
    file.seek(end)


def _column_cards(dtype: np.dtype[Any], columns: Sequence[Column]) -> list[Card]:
    cards: list[Card] = []
    for number, column in enumerate(columns, start=1):
        field = dtype[column.name]
        if field.kind == "S":
            form = f"{field.itemsize}A"
        else:
            form = "".join(map(str, field.shape)) + _FORMATS[field.base.str[1:]]
        cards += [(f"TTYPE{number}", column.name, ""), (f"TFORM{number}", form, "")]
        if column.unit:
            cards.append((f"TUNIT{number}", column.unit, ""))
        cards.append((f"TCOMM{number}", column.description, ""))
    return cards


def _header(cards: Sequence[Card], data_sum: int) -> bytes:
    def render(checksum: str) -> bytes:
        sums: list[Card] = [
            ("CHECKSUM", checksum, "HDU checksum"),
            ("DATASUM", str(data_sum), "data checksum"),
        ]
        text = "".join(_card(*card) for card in (*cards, *sums)) + "END"
        return (text + " " * (-len(text) % BLOCK_BYTES)).encode("ascii")

    total = _fold(_word_sum(np.frombuffer(render("0" * 16), np.uint8)) + data_sum)
    return render(_encode_checksum(total ^ 0xFFFFFFFF))


def _card(keyword: str, value: str | int | bool, comment: str) -> str:
    if isinstance(value, str):
        text = "'{:8}'".format(value.replace("'", "''")).ljust(20)
    else:
        text = ("FT"[value] if isinstance(value, bool) else str(value)).rjust(20)
    card = f"{keyword:8}= {text}"
    if len(card) > 80:
        raise ValueError(f"{keyword} = {value!r} is too long for a FITS card")
    return (f"{card} / {comment}" if comment else card)[:80].ljust(80)


def _word_sum(data: NDArray[np.uint8]) -> int:
    whole = len(data) // 4 * 4
    tail = data[whole:].tobytes().ljust(4, b"\0")
    return int(data[:whole].view(">u4").sum(dtype=np.uint64)) + int.from_bytes(tail)


def _fold(total: int) -> int:
    """Reduce to 32 bits with end-around carry."""
    return total and (total - 1) % 0xFFFFFFFF + 1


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
