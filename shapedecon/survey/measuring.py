"""Measuring pieces of tiles into chunks."""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shapedecon.errors import InputError, ShapedeconError
from shapedecon.measurement.measurer import Measurer
from shapedecon.measurement.setup import Setup
from shapedecon.outputs.catalog_layout import Piece
from shapedecon.outputs.plan import Choices
from shapedecon.outputs.table_writer import encode_text
from shapedecon.records import Integers, PsfBatch, StampBatch, Table
from shapedecon.survey.binning import Binning
from shapedecon.survey.chunks import Chunk, ChunkFolder, chunk_bounds, id_width, stored_dtype
from shapedecon.survey.execution import Executor, Failures
from shapedecon.survey.fingerprint import digest
from shapedecon.survey.freshness import file_state, rows_digest
from shapedecon.survey.reading import TileReader

logger = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # objects done, and in all

_OBJECTS_WORTH_A_POOL = 1024
_CHUNKS_WORTH_A_POOL = 16
_WARM_UP_OBJECTS = 4


class ChunkMaker:
    """The task of a worker. It travels as its choices, and sets itself up once in each thread."""

    def __init__(self, choices: Choices) -> None:
        self.choices = choices
        self._binning = Binning(choices.bins)
        self._orders = np.array([bin_.order for bin_ in choices.bins])
        self._bounds = np.array([bin_.alpha_max for bin_ in choices.bins])
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkMaker, (self.choices,)

    @property
    def measurer(self) -> Measurer:
        if not hasattr(self._local, "measurer"):
            self._local.measurer = Measurer(self.choices.config, Setup.from_dict(dict(self.choices.setup)))
        return self._local.measurer

    @property
    def reader(self) -> TileReader:
        if not hasattr(self._local, "reader"):
            self._local.reader = TileReader(self.choices.config)
        return self._local.reader

    @property
    def model_orders(self) -> list[int]:
        """NMAX_F of each bin."""
        return [self.measurer.coefficient_order(bin_.order) for bin_ in self.choices.bins]

    def __call__(self, task: tuple[Piece, Chunk]) -> int:
        """Write a chunk, and return the width of its IDs."""
        piece, chunk = task
        _check_unchanged(piece)
        rows = self.rows(piece, np.arange(chunk.start, chunk.stop), chunk.order)
        _check_unchanged(piece)
        chunk.write(rows)
        return id_width(rows.dtype)

    def rows(self, piece: Piece, indices: Integers, order: int) -> Table:
        """The stored rows of some of a tile's objects."""
        batches = [self._measure(*batch, order) for batch in self.reader.batches(piece.tile, indices)]
        ids = np.concatenate([batch["ID"] for batch in batches])
        if is_text := ids.dtype.kind == "U":
            ids = encode_text(ids.tolist())
        rows = np.empty(len(ids), stored_dtype(order, ids.itemsize if is_text else 0))
        others = list(rows.dtype.names or ())[1:]
        rows["ID"], start = ids, 0
        for batch in batches:
            rows[others][start : start + len(batch)] = batch[others]
            start += len(batch)
        return rows

    def warm_up(self, piece: Piece) -> None:
        """Compile or load the kernels here, so that workers need not all do so at once."""
        first = np.arange(piece.start, min(piece.start + _WARM_UP_OBJECTS, piece.stop))
        with self.reader, suppress(Exception):  # the worker that gets these rows will report any failure
            self.rows(piece, first, max(self.model_orders))

    def _measure(self, stamps: StampBatch, psfs: PsfBatch, order: int) -> Table:
        mags = stamps.objects.mag
        snr = size = np.full(len(stamps), np.nan)
        if self._binning.needs_pixels(mags):
            snr, size = self.measurer.locate(stamps)
        bins, warnings = self._binning.assign(mags, snr, size)
        rows = self.measurer.measure(stamps, psfs, self._orders[bins], self._bounds[bins], width_order=order)
        rows["TILE"], rows["BIN"] = 0, bins
        rows["WARNINGS"] |= warnings.astype(rows.dtype["WARNINGS"])
        return rows


def _check_unchanged(piece: Piece) -> None:
    for state in piece.files:
        if file_state(state.path) != state:
            cause = "has changed since the run began, or a worker sees another file there"
            raise InputError(state.path, cause, "Run the command again once the file is complete.")


@dataclass(frozen=True)
class Measured:
    """The chunks of each piece, all on disk."""

    chunks: dict[int, list[Chunk]]
    id_widths: set[int]
    resumed: int  # objects that an earlier run had finished


def measure_pieces(
    maker: ChunkMaker,
    pieces: Mapping[int, Piece],
    folder: ChunkFolder,
    executor: Executor,
    failures: Failures,
    force: bool,
    progress: Progress | None,
) -> Measured:
    """Make the chunks that are missing or damaged. `pieces` has the same keys as `failures`."""
    common, order = rows_digest(maker.choices), max(maker.model_orders)
    chunks = {index: _chunks_of(piece, folder.path, common, order) for index, piece in pieces.items()}
    every = [(index, chunk) for index, some in chunks.items() for chunk in some]
    folder.prepare(force)
    # A tile that is unreadable for a while can change the plan; what fits the full plan must outlast that.
    if not failures and (stale := folder.clear(keep=(chunk.path.name for _, chunk in every))):
        logger.info("dropped %d chunks that were made from other inputs, choices or software", stale)
    widths, pending, resumed = set(), [], 0
    for index, chunk in every:
        if (rows := chunk.read()) is not None:
            widths.add(id_width(rows.dtype))
            resumed += len(rows)
            continue
        if chunk.path.exists():
            logger.warning("%s is damaged, and will be measured again", chunk.path)
        pending.append((index, chunk))
    done, total = resumed, sum(len(chunk) for _, chunk in every)
    if resumed:
        logger.info("resuming: %d of %d objects are already measured", resumed, total)
    tasks = [(pieces[index], chunk) for index, chunk in pending]
    small = total - done < _OBJECTS_WORTH_A_POOL and len(tasks) < _CHUNKS_WORTH_A_POOL
    logger.info("measuring %d objects %s", total - done, executor.place(len(tasks), small))
    if tasks and executor.is_parallel(small):
        maker.warm_up(tasks[0][0])
    report = progress or (lambda done, total: None)
    report(done, total)
    with maker.reader, executor.outcomes(maker, tasks, small=small) as outcomes:
        for number, outcome in outcomes:
            index, chunk = pending[number]
            if isinstance(outcome, ShapedeconError):
                failures.add(index, outcome)
                failures.report()
            else:
                widths.add(outcome)
            done += len(chunk)
            report(done, total)
    return Measured(chunks, widths, resumed)


def _chunks_of(piece: Piece, folder: Path, common: str, order: int) -> list[Chunk]:
    key = digest(common, astuple(piece.tile), piece.files)
    return [
        Chunk(folder, key, *bounds, order) for bounds in chunk_bounds(piece.objects, piece.start, piece.stop)
    ]
