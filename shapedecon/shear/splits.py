"""Splitting rows into groups by one column, and gathering the estimates of every group."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from shapedecon.errors import InputError
from shapedecon.records import Floats, Integers, Table
from shapedecon.shear.bootstrap import pile_of
from shapedecon.shear.estimators import Estimates, Tally

MAX_GROUPS = 1000
_QUANTILE_GROUPS = 5
_SAMPLE_ROWS = 200_000


@dataclass(frozen=True)
class Group:
    """The rows with `low` <= column < `high`; the last range includes its `high`.

    `low` equals `high` for one value of an integer column. Both are NaN for the rows in no other group.
    """

    low: float
    high: float
    estimates: Estimates

    @property
    def label(self) -> str:
        if np.isnan(self.low):
            return "other"
        return f"{self.low:.10g}" if self.low == self.high else f"{self.low:.4g} to {self.high:.4g}"


@dataclass(frozen=True)
class Split:
    column: str
    lows: Floats
    highs: Floats

    @classmethod
    def at_edges(cls, column: str, edges: Sequence[float]) -> Self:
        values = np.array(edges, dtype=np.float64)
        if not 2 <= len(values) <= MAX_GROUPS + 1 or not (values[1:] > values[:-1]).all():
            raise InputError(
                f"edges of {column}",
                f"there must be 2 to {MAX_GROUPS + 1} of them, each above the last",
                "Give them as in 22,23,24.",
            )
        return cls(column, values[:-1], values[1:])

    @classmethod
    def from_values(cls, column: str, chunks: Iterable[np.ndarray]) -> Self:
        """One group a value for integers, otherwise ranges that hold about equal numbers of rows."""
        distinct, sample, extremes, stride, seen = np.empty(0), np.empty(0), np.empty(0), 1, 0
        for values in chunks:
            if values.dtype.kind in "iub":
                distinct = np.union1d(distinct, values)
                if len(distinct) > MAX_GROUPS:
                    raise InputError(column, f"it has more than {MAX_GROUPS} values", "Give edges for it.")
                continue
            values = values[np.isfinite(values)]
            if len(values):
                extremes = np.array([values.min(), values.max(), *extremes])
                extremes = np.array([extremes.min(), extremes.max()])
            sample = np.concatenate([sample, values[-seen % stride :: stride]])
            seen += len(values)
            while len(sample) > _SAMPLE_ROWS:
                sample, stride = sample[::2], 2 * stride
        if len(sample) == 0:
            return cls(column, distinct, distinct)
        inner = np.quantile(sample, np.arange(1, _QUANTILE_GROUPS) / _QUANTILE_GROUPS)
        edges = np.union1d(inner, extremes)
        return cls(column, edges, edges) if len(edges) == 1 else cls(column, edges[:-1], edges[1:])

    def members(self, rows: Table) -> Iterator[tuple[int, Integers]]:
        """The rows of each group that has any. Group -1 holds those outside the edges or without a value."""
        values = rows[self.column].astype(np.float64)
        groups = np.searchsorted(self.lows, values, side="right") - 1
        groups[~(values <= self.highs.max(initial=-np.inf))] = -1
        order = np.argsort(groups, kind="stable")
        present, starts = np.unique(groups[order], return_index=True)
        return zip(present.tolist(), np.split(order, starts)[1:], strict=True)


def gather(
    chunks: Callable[[], Iterable[Table]], splits: Sequence[Split], block: int
) -> tuple[Estimates, list[tuple[Group, ...]]]:
    """The estimates of all rows, and of the groups of each split. Reads `chunks()` twice.

    The bootstrap keeps each `block` of consecutive rows together.
    """
    overall = Tally()
    tallies = [[Tally() for _ in range(len(split.lows) + 1)] for split in splits]

    def shares(rows: Table) -> Iterator[tuple[Tally, Integers | slice]]:
        yield overall, slice(None)
        for split, of_split in zip(splits, tallies, strict=True):
            yield from ((of_split[group], members) for group, members in split.members(rows))

    for rows in chunks():
        for tally, members in shares(rows):
            tally.preview(rows[members])
    start = 0
    for rows in chunks():
        piles = pile_of(np.arange(start, start + len(rows)) // block)
        start += len(rows)
        for tally, members in shares(rows):
            tally.add(rows[members], piles[members])
    return overall.estimates(), [_groups(*pair) for pair in zip(splits, tallies, strict=True)]


def _groups(split: Split, tallies: list[Tally]) -> tuple[Group, ...]:
    bounds = [*zip(split.lows.tolist(), split.highs.tolist(), strict=True), (np.nan, np.nan)]
    *inside, other = (Group(*pair, tally.estimates()) for pair, tally in zip(bounds, tallies, strict=True))
    return (*inside, other) if other.estimates.rows else tuple(inside)
