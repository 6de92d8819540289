"""One configuration key: its type and range, checked and put into words."""

import difflib
import math
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral, Real
from os import PathLike, fspath
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

_TYPE_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", NoneType: "null"}
_RANGE_WORDS = {"at_least": "at least", "above": "above", "at_most": "at most"}


@dataclass(frozen=True)
class Key:
    """A declared key under its dotted name."""

    name: str
    annotation: Any
    default: Any
    metadata: Mapping[str, Any]

    @property
    def description(self) -> str:
        return str(self.metadata["description"])

    @property
    def takes_text(self) -> bool:
        return str in _alternatives(self.annotation)

    @property
    def allowed(self) -> str:
        """The values it takes, in words."""
        limits = [
            f"{words} {self.metadata[name]}"
            for name, words in _RANGE_WORDS.items()
            if self.metadata[name] is not None
        ]
        return _in_words(self.annotation) + (f" ({' and '.join(limits)})" if limits else "")

    def checked(self, value: Any) -> Any:
        """`value` as the key's type. Raises ValueError with the remedy."""
        try:
            converted = _convert(value, self.annotation)
        except (TypeError, OverflowError):
            raise ValueError(self._remedy(value)) from None
        # A single number may be infinite only where the key's description offers that.
        infinite = isinstance(converted, float) and math.isinf(converted) and ".inf" not in self.description
        items = converted if isinstance(converted, tuple) else (converted,)
        if infinite or not all(self._in_range(item) for item in items if type(item) in (int, float)):
            raise ValueError(self._remedy(value))
        return converted

    def _in_range(self, number: float) -> bool:
        at_least, above, at_most = (self.metadata[name] for name in _RANGE_WORDS)
        return (
            (at_least is None or number >= at_least)
            and (above is None or number > above)
            and (at_most is None or number <= at_most)
        )

    def _remedy(self, value: Any) -> str:
        options = _alternatives(self.annotation)
        words = [word for option in options if get_origin(option) is Literal for word in get_args(option)]
        close = difflib.get_close_matches(value[:100], words, n=1) if isinstance(value, str) else []
        return f"It takes {self.allowed}." + (f" Did you mean `{close[0]}`?" if close else "")


def declared_keys(section: type, prefix: str = "") -> Iterator[Key]:
    """Every key of a configuration dataclass and of the sections within it."""
    annotations = get_type_hints(section)
    for field in fields(section):
        annotation = annotations[field.name]
        if isinstance(annotation, type) and is_dataclass(annotation):
            yield from declared_keys(annotation, f"{prefix}{field.name}.")
        else:
            yield Key(prefix + field.name, annotation, field.default, field.metadata)


def shown(value: Any) -> str:
    """A value for a message: short, and on one line."""
    return "empty" if value is None else reprlib.repr(value)


def _alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _in_words(annotation: Any) -> str:
    words = []
    for option in _alternatives(annotation):
        if get_origin(option) is Literal:
            words += [f"`{choice}`" for choice in get_args(option)]
        elif get_origin(option) is tuple:
            words.append(f"a list [a, b, ...] with each {_in_words(get_args(option)[0])}")
        else:
            words.append(_TYPE_WORDS[option])
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _convert(value: Any, annotation: Any) -> Any:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and value == value
    for option in _alternatives(annotation):
        if get_origin(option) is Literal:
            choice = value.strip().lower() if isinstance(value, str) else value
            if isinstance(choice, str | int) and choice in get_args(option):
                return choice
        elif get_origin(option) is tuple:
            if isinstance(value, list | tuple):
                return tuple(_convert(item, get_args(option)[0]) for item in value)
        elif option is float:
            if is_number:
                return float(value)
        elif option is int:
            if is_number and (isinstance(value, Integral) or float(value).is_integer()):
                return int(value)
        elif option is str:
            if isinstance(value, str | PathLike) and fspath(value).strip():
                return fspath(value)
        elif isinstance(value, option):
            return value
    raise TypeError(annotation)
