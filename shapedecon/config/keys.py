"""How a configuration key is declared."""

from dataclasses import field
from typing import Any


def key(
    default: Any,
    description: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    since: int = 1,
) -> Any:
    """A dataclass field with its description and its allowed range. The annotation gives its type.

    `since` is the format version that first had it in its files.
    """
    limits = {"at_least": at_least, "above": above, "at_most": at_most}
    return field(default=default, metadata={"description": description, "since": since, **limits})
