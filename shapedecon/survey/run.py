"""The stages `tune` and `measure`, and `run`, which takes inputs through both to a catalogue.

The measurement is imported only once there is work to do, so that "up to date" is said at once.
"""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple
from typing import Any

from shapedecon.config.loading import config_to_dict
from shapedecon.config.schema import Config
from shapedecon.errors import InputError, OutputError
from shapedecon.formats.atomic import PathName, refuse_overwriting
from shapedecon.formats.catalog import is_catalog, read_catalog
from shapedecon.formats.catalog_layout import FileState, Piece, Provenance
from shapedecon.formats.plan import Plan, PlannedTile, is_plan, read_plan, write_plan
from shapedecon.formats.tile_list import Tile
from shapedecon.records import Table
from shapedecon.survey.assembly import assemble
from shapedecon.survey.census import Candidates, TileFacts, take_census
from shapedecon.survey.chunks import Chunk, ChunkFolder
from shapedecon.survey.claim import claimed
from shapedecon.survey.execution import Executor, Failures, executor_for
from shapedecon.survey.fingerprint import software
from shapedecon.survey.freshness import (
    current_catalog,
    current_plan,
    fingerprint,
    named_files,
    plan_digest,
    planned_files,
)
from shapedecon.survey.notes import log_notes, opening_notes
from shapedecon.survey.summary import RunSummary, summarise_catalog, summarise_plan
from shapedecon.survey.tiles import Inputs, Share, as_tiles, shares_of

logger = logging.getLogger(__name__)


def run(
    inputs: Inputs,
    psf: PathName | None = None,
    *,
    output: PathName,
    config: Config | None = None,
    workers: int | None = None,
    force: bool = False,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> RunSummary:
    """Deconvolve every object of `inputs`, and write the catalogue `output`.

    An input is a path or a `Tile`; `psf` serves the paths. `scheduler` is the address or the file of a Dask
    scheduler, and `progress` is called with the number of objects done and their total. Failures raise
    ShapedeconError; finished chunks are kept, and the same call resumes from them.
    """
    started, tiles, config = time.monotonic(), _some_tiles(inputs, psf), config or Config()
    request = _request("run", tiles, config)
    with claimed(output, _files_of(tiles), is_catalog, force):
        if not force and (catalog := current_catalog(output, request)):
            ChunkFolder(output).clear()
            return summarise_catalog(catalog, "up to date", time.monotonic() - started)
        with executor_for(workers, scheduler) as executor:
            failures = Failures(tiles)
            plan, facts = _make_plan(tiles, config, request, output, executor, failures)
            pieces = _pieces(shares_of(plan, (), None), facts, failures)
            resumed = _write(plan, pieces, request, output, executor, failures, force, progress)
        return summarise_catalog(read_catalog(output, ()), "done", time.monotonic() - started, resumed)


def tune(
    inputs: Inputs,
    psf: PathName | None = None,
    *,
    output: PathName,
    config: Config | None = None,
    workers: int | None = None,
    force: bool = False,
    scheduler: str | None = None,
    skip_unreadable: bool = False,
) -> RunSummary:
    """Sample `inputs`, and write the plan `output`. A skipped tile is still listed in it."""
    started, tiles, config = time.monotonic(), _some_tiles(inputs, psf), config or Config()
    request = _request("tune", tiles, config)
    with claimed(output, _files_of(tiles), is_plan, force):
        if not force and (plan := current_plan(output, request)):
            return summarise_plan(plan, str(output), "up to date", time.monotonic() - started)
        level = logging.WARNING if skip_unreadable else logging.ERROR
        failures = Failures(tiles, level)
        with executor_for(workers, scheduler) as executor:
            plan, facts = _make_plan(tiles, config, request, output, executor, failures)
        if not skip_unreadable:
            failures.raise_any("Repair them, or tune on the others with --skip-unreadable.")
        from shapedecon.survey.measuring import ChunkMaker

        # The jobs that follow start together, and should find every kernel compiled.
        pieces = _pieces(shares_of(plan, (), None), facts, failures).values()
        ChunkMaker(plan.choices).warm_up(max(pieces, key=lambda piece: piece.objects))
        log_notes(opening_notes(plan.choices, pieces))
        write_plan(output, plan)
    return summarise_plan(plan, str(output), "done", time.monotonic() - started, pieces)


def measure(
    inputs: Inputs = (),
    psf: PathName | None = None,
    *,
    plan: PathName,
    output: PathName,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    force: bool = False,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> RunSummary:
    """Apply a plan to `inputs`, or to all its tiles, or to the shard (I, N) of either, and write a part."""
    started, content = time.monotonic(), read_plan(plan)
    if psf is not None and not inputs:
        raise InputError(psf, "is given without an input", "Leave it out: the plan names each tile's PSF.")
    shares = shares_of(content, as_tiles(inputs, psf), shard)
    tiles = [share.tile for share in shares]
    request = "measure", plan_digest(content), [astuple(share) for share in shares]
    # Unless forced, only a catalogue is replaced; so each of thousands of jobs need not look at every tile.
    others = planned_files(content.tiles) if force else ()
    with claimed(output, [plan, *_files_of(tiles), *others], is_catalog, force):
        if not force and (catalog := current_catalog(output, request)):
            ChunkFolder(output).clear()
            return summarise_catalog(catalog, "up to date", time.monotonic() - started)
        _check_setup(content, plan)
        with executor_for(workers, scheduler) as executor:
            failures = Failures(tiles)
            facts = _census(tiles, content.choices.config, output, executor, failures, None)
            for index, found in facts.items():
                if found.objects and found.sky_frame != content.choices.sky_frame:
                    cause = f"has {'a' if found.sky_frame else 'no'} WCS, unlike the tiles of {plan}"
                    failures.add(index, InputError(tiles[index].stamps, cause, "Tune a plan for it."))
            failures.report()
            pieces = _pieces(shares, facts, failures)
            resumed = _write(content, pieces, request, output, executor, failures, force, progress)
        return summarise_catalog(read_catalog(output, ()), "done", time.monotonic() - started, resumed)


def _check_setup(plan: Plan, path: PathName) -> None:
    from shapedecon.measurement.setup import Setup

    try:
        Setup.from_dict(plan.choices.setup)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            path, f"its `setup` cannot be used ({error!r})", "Correct it, or tune again."
        ) from None


def _some_tiles(inputs: Inputs, psf: PathName | None) -> list[Tile]:
    if not inputs:
        raise InputError("inputs", "there are none", "Name at least one file of stamps.")
    return as_tiles(inputs, psf)


def _request(stage: str, tiles: Sequence[Tile], config: Config) -> Any:
    return stage, [astuple(tile) for tile in tiles], config_to_dict(config)


def _files_of(tiles: Sequence[Tile]) -> list[str]:
    return [path for tile in tiles for path in named_files(tile)]


def _census(
    tiles: Sequence[Tile],
    config: Config,
    output: PathName,
    executor: Executor,
    failures: Failures,
    candidates: Candidates | None,
) -> dict[int, TileFacts]:
    facts = take_census(tiles, config, executor, failures, candidates)
    refuse_overwriting(output, {state.path for found in facts.values() for state in found.files})
    failures.report()
    return facts


def _make_plan(
    tiles: Sequence[Tile],
    config: Config,
    request: Any,
    output: PathName,
    executor: Executor,
    failures: Failures,
) -> tuple[Plan, dict[int, TileFacts]]:
    candidates = Candidates(config)
    facts = _census(tiles, config, output, executor, failures, candidates)
    from shapedecon.survey.tuning import make_choices

    choices = make_choices(tiles, facts, candidates, failures)
    failures.report()
    planned = []
    states: list[FileState] = []
    for index, tile in enumerate(tiles):
        if index in failures:
            planned.append(PlannedTile(tile, None))
            continue
        named = named_files(tile)
        others = [state for state in facts[index].files if state.path not in named]
        planned.append(PlannedTile(tile, facts[index].objects, tuple(state.path for state in others)))
        states += facts[index].files
    return Plan(choices, tuple(planned), software(), fingerprint(request, states)), facts


def _pieces(shares: Sequence[Share], facts: Mapping[int, TileFacts], failures: Failures) -> dict[int, Piece]:
    return {
        index: Piece(
            share.tile, share.plan_row, found.objects, *share.rows(found.objects), found.files, found.notes
        )
        for index, share in enumerate(shares)
        if index not in failures and (found := facts[index])
    }


def _write(
    plan: Plan,
    pieces: Mapping[int, Piece],
    request: Any,
    output: PathName,
    executor: Executor,
    failures: Failures,
    force: bool,
    progress: Callable[[int, int], None] | None,
) -> int:
    """Measure the pieces and write their catalogue. Returns how many objects an earlier run had finished."""
    from shapedecon.survey.measuring import ChunkMaker, measure_pieces

    maker, folder = ChunkMaker(plan.choices), ChunkFolder(output)
    states = [state for piece in pieces.values() for state in piece.files]
    provenance = Provenance(
        software(),
        fingerprint(request, states),
        plan_digest(plan),
        len(plan.tiles),
        plan.choices,
        (*pieces.values(),),
    )
    log_notes(opening_notes(plan.choices, pieces.values()))
    try:
        measured = measure_pieces(maker, pieces, output, executor, failures, force, progress)
        failures.raise_any(
            f"The others are measured and kept in {folder.path}. Repair or drop these, then run again."
        )
        blocks = (_rows_of(chunks) for chunks in measured.chunks.values())
        assemble(output, provenance, blocks, measured.id_widths, maker.model_orders)
    except BaseException:
        folder.tidy()
        raise
    folder.clear()
    return measured.resumed


def _rows_of(chunks: Sequence[Chunk]) -> Iterator[Table]:
    for chunk in chunks:
        rows = chunk.read()
        if rows is None:
            raise OutputError(chunk.path, "was damaged or removed during the run", "Run the command again.")
        yield rows
