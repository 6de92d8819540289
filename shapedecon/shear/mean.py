"""The mean shear of catalogues."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from shapedecon.columns import CATALOG_COLUMNS, COEFFICIENT_COLUMNS
from shapedecon.config.paths import PathName
from shapedecon.errors import InputError
from shapedecon.outputs.catalog import Catalog, iter_rows, read_catalog
from shapedecon.records import Table
from shapedecon.shear.estimators import SHEAR_COLUMNS, Estimates
from shapedecon.shear.splits import Group, Split, gather

# Shear does not change these, so a cut on them biases nothing.
SAFE_COLUMNS = (
    "ID",
    "MAG",
    "RA",
    "DEC",
    "TILE",
    "NOISE",
    "PSF_E1",
    "PSF_E2",
    "PSF_SIZE",
    "X_IMAGE",
    "Y_IMAGE",
)
_SCALAR_COLUMNS = [c.name for c in CATALOG_COLUMNS if c.name not in COEFFICIENT_COLUMNS and not c.length]


@dataclass(frozen=True)
class MeanShear:
    frame: Literal["pixel", "sky"] | None
    """None for rows given as an array. On the sky, u points west and v north."""
    overall: Estimates
    by: str | None
    groups: tuple[Group, ...]
    warnings: tuple[str, ...]


def mean_shear(
    catalogs: PathName | Sequence[PathName] | Table,
    *,
    by: str | None = None,
    edges: Sequence[float] | None = None,
    block: int = 1,
) -> MeanShear:
    """Mean shear with bootstrap errors, of catalogue files (streamed) or of an array of their rows.

    `by` names a column to split by: at `edges` if given, else by value for integers and in fifths for other
    numbers. The bootstrap keeps each `block` of consecutive rows together; use 2 for a ring test in pairs.
    """
    if block < 1 or (edges is not None and by is None):
        raise ValueError("block must be at least 1, and edges need a column to split by")
    by = None if by is None else _column_named(by)
    opened: list[Catalog] = []
    paths: list[PathName] = []
    if not isinstance(catalogs, np.ndarray):
        paths = [catalogs] if isinstance(catalogs, str | os.PathLike) else list(catalogs)
        opened = _open_together(paths)

    def chunks(columns: Sequence[str]) -> Iterator[Table]:
        if isinstance(catalogs, np.ndarray):
            yield np.asarray(catalogs).reshape(-1)
        for path in paths:
            yield from iter_rows(path, columns)

    splits = [] if by is None else [_split(by, edges, chunks)]
    columns = list(dict.fromkeys([*SHEAR_COLUMNS, *(split.column for split in splits)]))
    overall, groups = gather(lambda: chunks(columns), splits, block)
    frame: Literal["pixel", "sky"] = "sky" if opened and opened[0].sky_frame else "pixel"
    found, warnings = groups[0] if groups else (), list(_warnings(by, opened))
    calibrated = [overall.calibrated, *(group.estimates.calibrated for group in found)]
    if any(estimate and np.isnan(estimate.g1_err) for estimate in calibrated):
        warnings.append("Do not use a calibrated shear of unknown error: too few galaxies respond to shear.")
    return MeanShear(frame if opened else None, overall, by, found, tuple(warnings))


def _column_named(name: str) -> str:
    if name.upper() not in _SCALAR_COLUMNS:
        raise InputError(name, "is no column to split by", f"Choose from {', '.join(_SCALAR_COLUMNS)}.")
    return name.upper()


def _split(
    column: str, edges: Sequence[float] | None, chunks: Callable[[list[str]], Iterator[Table]]
) -> Split:
    first = next(chunks([column]), None)
    if first is not None and first[column].dtype.kind in "SU":
        raise InputError(column, "holds text", "Split by a column of numbers.")
    if edges is not None:
        return Split.at_edges(column, edges)
    return Split.from_values(column, (rows[column] for rows in chunks([column])))


def _open_together(paths: Sequence[PathName]) -> list[Catalog]:
    if not paths:
        raise ValueError("no catalogue was given")
    opened = [read_catalog(path, []) for path in paths]
    seen: dict[tuple[int, int], PathName] = {}
    for path, catalog in zip(paths, opened, strict=True):
        status = Path(path).stat()
        if (identity := (status.st_dev, status.st_ino)) in seen:
            raise InputError(path, f"is the same file as {seen[identity]}", "Name each catalogue once.")
        seen[identity] = path
        if catalog.sky_frame != opened[0].sky_frame:
            here, there = ("sky", "pixel") if catalog.sky_frame else ("pixel", "sky")
            cause = f"has shears in the {here} frame, but {paths[0]} has them in the {there} frame"
            raise InputError(path, cause, "Average the catalogues of each frame separately.")
    return opened


def _warnings(by: str | None, catalogs: list[Catalog]) -> Iterator[str]:
    # Detection measures the magnitude itself.
    detected = any(catalog.config.detection.enabled for catalog in catalogs)
    safe = [name for name in SAFE_COLUMNS if not (detected and name == "MAG")]
    if by == "BIN" and catalogs:
        if detected or not all(_binned_by_magnitude_alone(catalog) for catalog in catalogs):
            yield "These bins depend on the measured flux, S/N or size, so each has a selection bias."
        if len({tuple(bin_.label for bin_ in c.provenance.choices.bins) for c in catalogs}) > 1:
            yield "The catalogues have different bins, so one BIN mixes them. Split by MAG instead."
    elif by is not None and by not in safe:
        yield (
            f"{by} can depend on the shear, so each group has a selection bias that the response leaves out. "
            f"Safe columns: {', '.join(safe)}."
        )
    if by == "TILE" and len({tuple(catalog.inputs["STAMPS"]) for catalog in catalogs}) > 1:
        yield "The catalogues have different inputs, so one TILE mixes different files."
    if len({catalog.config.method for catalog in catalogs}) > 1:
        yield "The catalogues were made with different methods, which the quadrupole shear mixes."
    if repeated := _repeated_input(catalogs):
        yield f"Objects of {repeated} are counted more than once, so the errors are too small."


def _binned_by_magnitude_alone(catalog: Catalog) -> bool:
    used = [
        b for b, count in zip(catalog.provenance.choices.bins, catalog.bins["COUNT"], strict=True) if count
    ]
    return all(b.by == "magnitude" and b.size_min <= 0 and b.size_max == np.inf for b in used)


def _repeated_input(catalogs: list[Catalog]) -> str | None:
    pieces = (
        piece for catalog in catalogs for piece in catalog.provenance.pieces if piece.stop > piece.start
    )
    spans = sorted((piece.tile.stamps, str(piece.tile.settings), piece.start, piece.stop) for piece in pieces)
    return next((a[0] for a, b in pairwise(spans) if a[:2] == b[:2] and b[2] < a[3]), None)
