"""Text catalogues: SExtractor's, ECSV, and columns under a row of names with any common separator.

astropy's readers guess among formats, and a wrong guess can pass for a result. Here a file is read one way,
and a line that does not fit is named.
"""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.config.text import is_undecoded, read_text
from shapedecon.errors import InputError
from shapedecon.records import Integers

MAX_TEXT_BYTES = 1 << 30
_MAX_CELL = 256
_MAX_COLUMNS = 10_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEXTRACTOR = re.compile(r"#\s*([0-9]{1,4})\s+([A-Za-z_]\w*)(?:\s.*?)?(?:\[([^\[\]]*)\])?\s*")
_ECSV_COLUMN = re.compile(r"#\s*-\s*\{name:\s*['\"]?([^,'\"]+)['\"]?,\s*unit:\s*(\w+)")
_RULE = re.compile(r"[-=+|:,;\"\s]*")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,24})")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SPECIAL = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_MISSING = frozenset(("", "-", "--", "na", "n/a", "#n/a", "null", "none", "\\n", "indef"))

Line = tuple[int, str]


@dataclass
class TextTable:
    """Cells as text. A column becomes numbers when it is asked for, if all its cells are numbers."""

    path: Path
    kind: str
    names: tuple[str, ...]
    rows: list[list[str]]
    line_numbers: list[int]
    units: dict[str, str]
    _converted: dict[str, NDArray[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def unit(self, name: str) -> str:
        return self.units.get(name, "")

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(self.path, cause, remedy)

    def columns(self, names: Iterable[str], rows: Integers | slice | None) -> dict[str, NDArray[Any]]:
        return {name: self._column(name)[slice(None) if rows is None else rows] for name in names}

    def _column(self, name: str) -> NDArray[Any]:
        if name not in self._converted:
            if self.names.count(name) > 1:
                raise self.error(f"has two columns called {name}", "Rename one of them.")
            # SExtractor's last column may be a vector, which runs to the end of the line.
            start = self.names.index(name)
            width = 1 + next((i for i, other in enumerate((*self.names[start + 1 :], "end")) if other != "+"))
            parts = [self._convert(name, [row[start + i] for row in self.rows]) for i in range(width)]
            self._converted[name] = parts[0] if width == 1 else np.stack(parts, axis=1)
        return self._converted[name]

    def _convert(self, name: str, cells: list[str]) -> NDArray[Any]:
        if all(map(_INTEGER.fullmatch, cells)):
            integers = list(map(int, cells))
            if all(-(2**63) <= integer < 2**63 for integer in integers):
                return np.array(integers, np.int64)
        elif any(not cell.isdecimal() for cell in cells):
            numbers = ["nan" if cell.lower() in _MISSING else cell.replace("\u2212", "-") for cell in cells]
            if all(_NUMBER.fullmatch(cell) or _SPECIAL.fullmatch(cell) for cell in numbers):
                self._check_commas(name, numbers)
                table = str.maketrans(",dD", ".ee")
                return np.array([float(cell.translate(table)) for cell in numbers])
        for number, cell in zip(self.line_numbers, cells, strict=True):
            if is_undecoded(cell):
                raise self.error(f"line {number} is not UTF-8 text in {name}", "Save the file as UTF-8.")
            if len(cell) > _MAX_CELL:
                raise self.error(f"line {number} has over {_MAX_CELL} characters in {name}", "Shorten it.")
        return np.array(["" if cell.lower() in _MISSING else cell for cell in cells], str)

    def _check_commas(self, name: str, cells: list[str]) -> None:
        """A comma is a decimal mark only if some cell shows that it does not group thousands."""
        with_comma = [(number, c) for number, c in zip(self.line_numbers, cells, strict=True) if "," in c]
        if not with_comma:
            return
        proven = any("," in c and _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c) for _, c in with_comma)
        if any("." in cell for cell in cells) or not (proven or self._has_decimal_comma):
            number, cell = with_comma[0]
            cause = (
                f"line {number} has {cell} in {name}, where the comma may be a decimal or a thousands mark"
            )
            raise self.error(cause, "Write numbers with a decimal point and no grouping.")

    @property
    def _has_decimal_comma(self) -> bool:
        cells = (cell for row in self.rows[:1000] for cell in row if "," in cell)
        return any(_NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in cells)


def read_text_table(path: Path) -> TextTable:
    text = read_text(path, MAX_TEXT_BYTES)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    comments = [line.strip() for _, line in lines if line.lstrip().startswith("#")]
    described = [match for match in map(_SEXTRACTOR.fullmatch, comments) if match]
    if described and described[0][1] == "1" and _starts_with_numbers(lines):
        table = _sextractor(path, described, lines)
    else:
        table = _delimited(path, lines)
        if comments and "%ECSV" in comments[0]:
            table.kind = "ECSV"
            table.units = {m[1].upper(): m[2] for m in map(_ECSV_COLUMN.match, comments) if m}
    return table


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _starts_with_numbers(lines: list[Line]) -> bool:
    """Whether no row of names stands between the last column description and the data."""
    last = max(index for index, (_, line) in enumerate(lines) if _SEXTRACTOR.fullmatch(line.strip()))
    first = next((line for _, line in lines[last:] if not _is_comment(line)), "0")
    return any(map(_NUMBER.fullmatch, first.split()))


def _sextractor(path: Path, described: list[re.Match[str]], lines: list[Line]) -> TextTable:
    starts = [int(match[1]) for match in described]
    if starts != sorted(set(starts)):
        raise InputError(path, "numbers its columns out of order", "Give one header, with each column once.")
    first_comment = next(number for number, line in lines if _is_comment(line))
    data = [
        (number, line.split()) for number, line in lines if number > first_comment and not _is_comment(line)
    ]
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0] if data else starts[-1]
    # The elements of a vector after its first have no line of their own.
    names = ["+"] * max(width, starts[-1])
    for start, match in zip(starts, described, strict=True):
        names[start - 1] = match[2].upper()
    units = {match[2].upper(): match[3] or "" for match in described}
    return _table(path, "SExtractor text", names, data, units)


def _delimited(path: Path, lines: list[Line]) -> TextTable:
    content = [(number, line) for number, line in lines if not _is_comment(line)]
    separator, width = _separator(
        content[:20] + content[20:][-20:] or [(0, t.lstrip("# ")) for _, t in lines[-1:]]
    )
    rows = [(number, _split(line, separator)) for number, line in content]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, width)), len(rows))
    end = rows[first][0] if first < len(rows) else float("inf")
    # The names are in the last full row above the data, or else in a comment there; titles come before.
    commented = [(n, _split(line.strip().lstrip("#"), separator)) for n, line in lines if n < end]
    headers = [row for row in rows[:first] if _is_header(row[1], width)]
    headers = headers or [row for row in commented if _is_header(row[1], width)]
    if not headers or not 2 <= width <= _MAX_COLUMNS:
        remedy = "Give a FITS table, ECSV, SExtractor text with its header, or CSV with a row of names."
        raise InputError(path, "is not a catalogue: no row names its columns", remedy)
    # A row of units may follow the names.
    number, names = headers[-2] if len(headers) > 1 and _is_units(headers[-1][1]) else headers[-1]
    units = dict(zip(map(str.upper, names), headers[-1][1], strict=False)) if number != headers[-1][0] else {}
    data = [(line, cells) for line, cells in rows if line > headers[-1][0] and cells != names]
    names = [name.upper() or f"COL{index}" for index, name in enumerate(names, 1)]
    kind = {"\t": "tab-separated text", " ": "space-separated text"}.get(separator, "CSV")
    return _table(path, kind, names, data, {name: unit.strip("[]()") for name, unit in units.items()})


def _separator(sample: list[Line]) -> tuple[str, int]:
    """The separator under which most lines have the same number of cells, and that number."""
    scores = []
    for rank, separator in enumerate(_SEPARATORS):
        widths = Counter(len(_split(line, separator)) for _, line in sample)
        scores += [(count, -rank, width, separator) for width, count in widths.items() if width > 1]
    _, _, width, separator = max(scores, default=(0, 0, 1, ","))
    return separator, width


def _split(line: str, separator: str) -> list[str]:
    try:
        if '"' not in line:
            cells = line.split(None if separator == " " else separator)
        elif separator == " ":
            lexer = shlex.shlex(line, posix=True)
            lexer.whitespace_split, lexer.commenters, lexer.quotes, lexer.escape = True, "", '"', ""
            cells = list(lexer)
        else:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (ValueError, csv.Error):
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str], width: int) -> bool:
    return len(cells) == width and 2 * sum(map(bool, cells)) > width and any(map(_NUMBER.fullmatch, cells))


def _is_header(cells: list[str], width: int) -> bool:
    named = sum(map(bool, cells))
    return len(cells) == width and named > 1 and not any(map(_NUMBER.fullmatch, cells))


def _is_units(cells: list[str]) -> bool:
    units = {"", "-", "deg", "rad", "mag", "pix", "pixel", "px", "arcsec", "count", "adu"}
    return all(cell.lower().strip("[]()") in units for cell in cells)


def _table(
    path: Path, kind: str, names: list[str], data: list[tuple[int, list[str]]], units: dict[str, str]
) -> TextTable:
    for number, cells in data:
        if len(cells) < len(names) or any(cells[len(names) :]):
            cause = f"line {number} has {len(cells)} values where {len(names)} are expected"
            raise InputError(
                path, cause, "Repair or remove that line; if it is the last, the file may be cut."
            )
    return TextTable(path, kind, tuple(names), [cells for _, cells in data], [n for n, _ in data], units)
