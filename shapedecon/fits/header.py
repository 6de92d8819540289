"""FITS headers. A card is parsed when it is asked for, so a malformed one matters only if it is needed."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from shapedecon.errors import InputError

CARD_BYTES = 80
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([ED][-+]?[0-9]+)?", re.IGNORECASE)
_REQUIRED: Any = object()


class Header(Mapping[str, Any]):
    """Values by keyword, in any letter case. A value that cannot be parsed is its raw text."""

    def __init__(self, cards: str, source: str) -> None:
        self.source = source
        self._fields: dict[str, list[str]] = {}
        fields: list[str] = []
        for start in range(0, len(cards), CARD_BYTES):
            card = cards[start : start + CARD_BYTES]
            keyword, equals, field = card.partition("=")
            keyword = keyword.strip().upper().removeprefix("HIERARCH ")
            if card.startswith("CONTINUE"):
                fields.append(card[8:])
            elif equals and not keyword.startswith(("COMMENT", "HISTORY")) and card[:8].strip():
                fields = [field]
                self._fields.setdefault(keyword, fields)
            elif card[:3] == "END" and not card[3:8].strip():
                break

    def __getitem__(self, keyword: str) -> Any:
        first, *continued = self._fields[keyword.upper()]
        value = _parse(first)
        for field in continued:
            if isinstance(value, str) and value.endswith("&"):
                value = value[:-1] + str(_parse(field))
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def text(self, keyword: str) -> str:
        """A value as text; empty if the card is absent."""
        value = self.get(keyword)
        return "" if value is None else str(value).strip()

    def number(self, keyword: str, default: Any = _REQUIRED) -> Any:
        """A finite number, or `default` if the card is absent."""
        if keyword not in self and default is not _REQUIRED:
            return default
        value = self.get(keyword)
        if isinstance(value, str):
            value = _parse(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise self.damaged(keyword, "a number")
        return value

    def integer(self, keyword: str, default: Any = _REQUIRED, low: int = 0, high: int = 2**62) -> int:
        """A whole number from `low` to `high`, or `default` if the card is absent."""
        value = self.number(keyword, default)
        if value != int(value) or not low <= value <= high:
            raise self.damaged(
                keyword, "a whole number " + f"from {low} to {high}".removesuffix(f" to {2**62}")
            )
        return int(value)

    def damaged(self, keyword: str, expected: str) -> InputError:
        """The error for a card that is needed and unusable."""
        found = f"is {self[keyword]!r}, not {expected}" if keyword in self else "is missing"
        return InputError(self.source, f"header card {keyword} {found}", "Repair it, or copy the file again.")


def _parse(field: str) -> Any:
    if quoted := _STRING.match(field):
        return quoted[1].replace("''", "'").rstrip()
    text = field.partition("/")[0].strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text.upper().replace("D", "E"))
    return {"T": True, "F": False, "": None}.get(text, text)
