"""The sentences that tell a user how the odd cases of a run were handled."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from shapedecon.formats.catalog_layout import Note, Provenance
from shapedecon.formats.catalog_writer import Tally
from shapedecon.formats.plan import OUTCOMES, Choices
from shapedecon.formats.table_writer import decode_text
from shapedecon.records import Table
from shapedecon.survey.execution import some_names

MOST_IDS_COMPARED = 2_000_000


class DuplicateIds:
    """Finds IDs that repeat within a tile and, up to MOST_IDS_COMPARED objects, between tiles."""

    def __init__(self) -> None:
        self._blocks: list[Table] = []
        self._tiles: list[Table] = []
        self._count = 0
        self._notes: list[Note] = []

    def add(self, ids: Table) -> None:
        self._blocks.append(ids.astype(ids.dtype.newbyteorder("=")))

    def end_tile(self, name: str) -> None:
        if not self._blocks:
            return
        ids, repeated = _sorted_out(self._blocks)
        if len(repeated):
            text = f"{name} has duplicate IDs: {_listed(repeated)}. Every object keeps its row."
            self._notes.append(Note("warning", text))
            ids = np.unique(ids)
        self._count += len(ids)
        self._tiles = [*self._tiles, ids] if self._count <= MOST_IDS_COMPARED else []

    def notes(self) -> Iterator[Note]:
        yield from self._notes
        if len(self._tiles) > 1 and len(repeated := _sorted_out(self._tiles)[1]):
            text = f"Different inputs have duplicate IDs: {_listed(repeated)}. TILE tells them apart."
            yield Note("note", text)


def _sorted_out(blocks: list[Table]) -> tuple[Table, Table]:
    """All IDs in order, and those that repeat. `blocks` is emptied, to free its memory."""
    ids = np.concatenate(blocks)
    blocks.clear()
    ids.sort()
    return ids, np.unique(ids[1:][ids[1:] == ids[:-1]])


def _listed(ids: Table) -> str:
    shown = decode_text(ids[:5]).tolist()
    return ", ".join(shown) + (f" and {len(ids) - len(shown)} more" if len(ids) > len(shown) else "")


def notes_for(provenance: Provenance, tally: Tally, duplicates: DuplicateIds) -> Iterator[Note]:
    choices = provenance.choices
    yield from plan_notes(choices)
    inputs = defaultdict(list)
    for piece in provenance.pieces:
        for text in (*piece.notes, *(() if piece.objects else ["There are no objects."])):
            inputs[text].append(Path(piece.tile.stamps).name)
    for text, names in inputs.items():
        yield Note("note", f"{some_names(names)}: {text}")
    if count := tally.by_bit["WARNINGS", "NO_MAGNITUDE"]:
        by_snr = any(bin_.by == "snr" for bin_ in choices.bins)
        handling = "binned by S/N" if by_snr else "put into the faintest bin"
        yield Note("note", f"{_objects(count)} with no magnitude: {handling}.")
    if count := tally.by_bit["WARNINGS", "OUTSIDE_BINS"]:
        yield Note("note", f"{_objects(count)} outside the bin edges: put into the nearest bin.")
    yield from duplicates.notes()


def plan_notes(choices: Choices) -> Iterator[Note]:
    yield from (Note("warning", text) for text in choices.warnings)
    keys = choices.config.binning
    for by, name in (("magnitude", "mag_edges"), ("snr", "snr_edges")):
        if getattr(keys, name) and all(bin_.by != by for bin_ in choices.bins):
            other = "S/N" if by == "magnitude" else "magnitude"
            reason = "no object has a magnitude" if keys.by == by else f"binning.by is {keys.by}"
            yield Note("warning", f"binning.{name} is not used: {reason}, so the bins are of {other}.")
    for outcome in ("empty", "ceiling", "cycle"):
        numbers = [number for number, bin_ in enumerate(choices.bins) if bin_.outcome == outcome]
        yield from _bin_note(numbers, OUTCOMES[outcome])
    if choices.config.scale.alpha_max is None:
        unbounded = [number for number, bin_ in enumerate(choices.bins) if bin_.alpha_max == np.inf]
        yield from _bin_note(
            unbounded, "too few usable galaxies to infer alpha_max, so only the stamp bounds it"
        )


def _bin_note(numbers: Sequence[int], text: str) -> Iterator[Note]:
    if numbers:
        yield Note("note", f"Bin{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}: {text}.")


def _objects(count: int) -> str:
    return f"{count} object{'s' * (count != 1)}"
