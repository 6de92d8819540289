"""Making a run's choices on a sample of its objects: the set-up, the bins, and the shear's weights."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from shapedecon.config.tile import Tile
from shapedecon.errors import InputError
from shapedecon.outputs.plan import Choices
from shapedecon.records import Integers, PsfBatch, StampBatch
from shapedecon.survey.bin_tuning import fill_empty, make_bins
from shapedecon.survey.census import Candidates, TileFacts
from shapedecon.survey.detection.image import Overview
from shapedecon.survey.detection.sample import CellSample
from shapedecon.survey.execution import Executor, Failures
from shapedecon.survey.reading import TileReader
from shapedecon.survey.setup_tuning import choose_naming_psf, common_correlation, tune_setup
from shapedecon.survey.weight_tuning import WeightSample

_SETUP_OBJECTS = 256


def make_choices(
    tiles: Sequence[Tile],
    facts: Mapping[int, TileFacts],
    candidates: Candidates,
    overviews: Mapping[int, Overview],
    executor: Executor,
    failures: Failures,
) -> Choices:
    """With detection, the objects come from the tiles that have `overviews`, and not from `candidates`."""
    config = candidates.config
    named = {tiles[index].stamps: tile for index, tile in facts.items()}
    filled = {name: tile for name, tile in named.items() if tile.objects} or named
    sky_frame = _common_frame(filled)
    from_stars = any(overview.psf for overview in overviews.values())
    choose = partial(choose_naming_psf, common_correlation(filled), tiles[next(iter(facts))], from_stars)
    if config.detection.enabled:
        cells = CellSample(tiles, facts, overviews, config)
        resampled = [
            facts[index].measures_noise or seen.looks_correlated for index, seen in overviews.items()
        ]
        with cells.reader:
            setup = tune_setup(cells.setup_cells, cells.cell_batches, choose, resampled, config, failures)
            bins = make_bins(cells.find_candidates(setup, failures), cells.object_batches, setup, failures)
    else:
        first = candidates.ranked()[:_SETUP_OBJECTS]
        resampled = [tile.measures_noise for tile in filled.values()]
        with TileReader(config) as reader:

            def read(tile: int, rows: Integers) -> Iterator[tuple[StampBatch, PsfBatch]]:
                return reader.batches(tiles[tile], rows)

            setup = tune_setup(first, read, choose, resampled, config, failures)
            bins = make_bins(candidates, read, setup, failures)
    setup = WeightSample(tiles, facts, overviews, config, failures).tuned(setup, executor)
    return Choices(config, sky_frame, fill_empty(bins), setup.to_dict())


def _common_frame(facts: Mapping[str, TileFacts]) -> bool:
    frames = {tile.sky_frame: name for name, tile in facts.items()}
    if len(frames) > 1:
        cause = f"has no WCS or Jacobians, unlike {frames[True]}, so their shears would not share a frame"
        raise InputError(frames[False], cause, "Give it a WCS, or set input.frame=pixel.")
    return True in frames
