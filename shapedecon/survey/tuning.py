"""Making a run's choices on a sample of its objects: the set-up, the bins, and each bin's order and scale."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from shapedecon.config.schema import Config
from shapedecon.config.tile import Tile
from shapedecon.errors import ConfigError, InputError
from shapedecon.inputs.correlation import read_correlation
from shapedecon.measurement.measurer import Measurer
from shapedecon.measurement.scale_bound import infer_alpha_max
from shapedecon.measurement.setup import Setup, choose_setup
from shapedecon.methods import METHODS
from shapedecon.outputs.plan import Bin, Choices
from shapedecon.records import Floats, Integers, PsfBatch, StampBatch, Table
from shapedecon.survey import binning
from shapedecon.survey.census import Candidates, TileFacts
from shapedecon.survey.execution import Failures
from shapedecon.survey.order_iteration import OrderIteration
from shapedecon.survey.reading import TileReader
from shapedecon.survey.sample import MOST_BYTES_HELD, Sample

_SETUP_OBJECTS = 256
_LOCATED_A_SAMPLE = 32
# alpha_max is rounded up to this ladder, so that a few objects more or less seldom change a plan.
_BOUND_STEPS_AN_OCTAVE = 4

SampleOf = Callable[[Table, int], Sample]  # from candidates and the bytes that it may hold


def make_choices(
    tiles: Sequence[Tile], facts: Mapping[int, TileFacts], candidates: Candidates, failures: Failures
) -> Choices:
    config, ranked = candidates.config, candidates.ranked()
    named = {tiles[index].stamps: tile for index, tile in facts.items()}
    filled = {name: tile for name, tile in named.items() if tile.objects} or named
    sky_frame, correlation = _common_frame(filled), _common_correlation(filled)
    with TileReader(config) as reader:

        def sample_of(chosen: Table, budget: int) -> Sample:
            return Sample(chosen, tiles, reader, failures, budget)

        batches = _first_batches(sample_of(ranked[:_SETUP_OBJECTS], MOST_BYTES_HELD))
        if len(ranked) and not batches:
            failures.raise_any("No other input has objects to tune on.")
        choose = partial(_choose_setup, batches, correlation, tiles[next(iter(facts))])
        if batches:
            setup = _with_measured_noise(choose, config, [tile.measures_noise for tile in filled.values()])
        else:  # without objects there is no sky to measure the noise on
            setup = choose(replace(config, noise=replace(config.noise, correlation=None)))
        del batches
        measurer = Measurer(config, setup)
        groups = list(_BinMaker(candidates, sample_of, measurer).groups())
        sample = sample_of(np.concatenate([members for _, members in groups]), MOST_BYTES_HELD)
        numbers = np.repeat(np.arange(len(groups)), [len(members) for _, members in groups])
        bins = _tune_bins([bin_ for bin_, _ in groups], numbers, sample, measurer, config)
    return Choices(config, sky_frame, _fill_empty(bins), setup.to_dict())


def _common_frame(facts: Mapping[str, TileFacts]) -> bool:
    frames = {tile.sky_frame: name for name, tile in facts.items()}
    if len(frames) > 1:
        cause = f"has no WCS or Jacobians, unlike {frames[True]}, so their shears would not share a frame"
        raise InputError(frames[False], cause, "Give it a WCS, or set input.frame=pixel.")
    return True in frames


def _common_correlation(facts: Mapping[str, TileFacts]) -> Floats | None:
    users = {tile.correlation: name for name, tile in facts.items()}
    first, *others = users
    function = None if first is None else read_correlation(first)
    for path in others:
        if path is None or function is None or not np.array_equal(read_correlation(path), function):
            cause = f"has another noise correlation function than {users[first]}"
            raise InputError(users[path], cause, "Run them apart, or name one file in noise.correlation.")
    return function


def _first_batches(sample: Sample) -> list[tuple[StampBatch, PsfBatch]]:
    """As much of the sample as it can hold."""
    batches = []
    for _, stamps, psfs in sample.batches():
        batches.append((stamps, psfs))
        if sample.room <= 0:
            break
    return batches


def _choose_setup(
    batches: Sequence[tuple[StampBatch, PsfBatch]], correlation: Floats | None, first: Tile, config: Config
) -> Setup:
    try:
        return choose_setup(batches, config, correlation)
    except InputError as error:
        if error.source != "the PSF":
            raise
        # The measurement does not know the names of files.
        raise InputError(f"the PSF in {first.psf or first.stamps}", error.cause, error.remedy) from None


def _with_measured_noise(choose: Callable[[Config], Setup], config: Config, wanted: Sequence[bool]) -> Setup:
    """The set-up, with the noise correlation measured unasked if every input says that it was resampled."""
    if config.noise.correlation is not None or not any(wanted):
        return choose(config)
    warning = "Only some inputs were resampled, so their correlated noise counts as white; run them apart."
    if all(wanted):
        try:
            return choose(replace(config, noise=replace(config.noise, correlation="measure")))
        except ConfigError as error:
            warning = f"The input was resampled, but its noise counts as white: {error.cause}. {error.remedy}"
    setup = choose(config)
    return replace(setup, warnings=(*setup.warnings, warning))


class _BinMaker:
    """Lays out the bins, and gives each its sample."""

    def __init__(self, candidates: Candidates, sample_of: SampleOf, measurer: Measurer) -> None:
        self._candidates, self._sample_of, self._measurer = candidates, sample_of, measurer
        self._keys, self._size = candidates.config.binning, candidates.config.order.sample

    def groups(self) -> Iterator[tuple[Bin, Table]]:
        ranked, keys = self._candidates.ranked(), self._keys
        if not len(ranked):
            yield from self._ranges(
                "magnitude", keys.mag_edges or (-math.inf, math.inf), ranked, ranked["mag"]
            )
        by_magnitude = np.isfinite(ranked["mag"]) & (keys.by == "magnitude")
        if by_magnitude.any():
            members, span = ranked[by_magnitude], (self._candidates.brightest, self._candidates.faintest)
            edges = keys.mag_edges or binning.magnitude_edges(members["mag"], *span)
            yield from self._ranges("magnitude", edges, members, members["mag"])
        if not by_magnitude.all():
            members = ranked[~by_magnitude][: _LOCATED_A_SAMPLE * self._size]
            snr = np.maximum(self._locate(members)[0], 0)
            yield from self._ranges("snr", keys.snr_edges or binning.snr_edges(snr), members, snr)

    def _ranges(
        self, by: Literal["magnitude", "snr"], edges: Sequence[float], members: Table, values: Floats
    ) -> Iterator[tuple[Bin, Table]]:
        numbers = binning.nearest_range(values, edges)[0]
        for number, (low, high) in enumerate(pairwise(edges)):
            yield from self._splits(Bin(by, low, high), members[numbers == number])

    def _splits(self, whole: Bin, members: Table) -> Iterator[tuple[Bin, Table]]:
        given = self._keys.size_edges
        # Given edges may split unevenly, so more objects are looked at.
        splits = 2 * len(given) if given else self._keys.size_splits
        if splits == 1:
            yield whole, members[: self._size]
            return
        members = members[: splits * self._size]
        sizes = self._locate(members)[1]
        edges = given or binning.size_edges(sizes, splits)
        numbers = binning.nearest_range(sizes, edges)[0]
        for number, (low, high) in enumerate(pairwise(edges)):
            yield replace(whole, size_min=low, size_max=high), members[numbers == number][: self._size]

    def _locate(self, members: Table) -> Floats:
        located = np.full((2, len(members)), np.nan)
        for places, stamps, _ in self._sample_of(members, 0).batches():
            located[:, places] = self._measurer.locate(stamps)
        return located


def _tune_bins(
    bins: Sequence[Bin], numbers: Integers, sample: Sample, measurer: Measurer, config: Config
) -> list[Bin]:
    """Iterate all bins together, so that a round passes through each tile once."""
    keys = config.order
    uses_guess = METHODS[config.method].galaxy_order[1] > 0
    first = keys.fixed or min(keys.initial, keys.max)
    iterations = [OrderIteration(first, keys.max, keys.fixed is not None or not uses_guess) for _ in bins]
    fits: dict[tuple[int, int], tuple[Integers, Floats]] = {}  # NMAX_SIG and ALPHA, by bin and order
    while active := [number for number, iteration in enumerate(iterations) if not iteration.outcome]:
        orders = np.array([iteration.order for iteration in iterations])[numbers]
        significant, alphas = np.zeros(len(numbers), np.int64), np.full(len(numbers), np.nan)
        for places, stamps, psfs in sample.batches(np.isin(numbers, active)):
            bounds = np.full(len(places), config.scale.alpha_max or math.inf)
            width = measurer.coefficient_order(int(orders[places].max()))
            rows = measurer.measure(stamps, psfs, orders[places], bounds, width_order=width, calibrate=False)
            significant[places] = rows["NMAX_SIG"]
            alphas[places] = np.where(rows["FLAGS"] == 0, rows["ALPHA"], np.nan)
        for number in active:
            usable = (numbers == number) & np.isfinite(alphas)
            fits[number, iterations[number].order] = significant[usable], alphas[usable]
            iterations[number].update(significant[usable])
    return [
        _tuned(bin_, iteration, *fits[number, iteration.order], config)
        for number, (bin_, iteration) in enumerate(zip(bins, iterations, strict=True))
    ]


def _tuned(
    bin_: Bin, iteration: OrderIteration, significant: Integers, alphas: Floats, config: Config
) -> Bin:
    assert iteration.outcome
    return replace(
        bin_,
        order=iteration.order,
        alpha_max=config.scale.alpha_max or _scale_bound(alphas),
        outcome=iteration.outcome,
        guesses=() if iteration.outcome == "empty" else tuple(iteration.guesses),
        significant=tuple(np.bincount(np.maximum(significant, 0)).tolist()),
    )


def _scale_bound(alphas: Floats) -> float:
    """A tiny bin is left unbounded: a neighbour's bound could squeeze its galaxies."""
    bound = infer_alpha_max(alphas)
    if not 0 < bound < math.inf:
        return math.inf
    return float(
        f"{2 ** (math.ceil(math.log2(bound) * _BOUND_STEPS_AN_OCTAVE) / _BOUND_STEPS_AN_OCTAVE):.3g}"
    )


def _fill_empty(bins: Sequence[Bin]) -> tuple[Bin, ...]:
    """Give each empty bin the order of the nearest tuned one of its kind."""

    def order_for(number: int) -> int:
        tuned = [
            n for n, other in enumerate(bins) if other.outcome != "empty" and other.by == bins[number].by
        ]
        return bins[min(tuned, key=lambda n: abs(n - number), default=number)].order

    return tuple(replace(bin_, order=order_for(number)) for number, bin_ in enumerate(bins))
