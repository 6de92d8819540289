"""Choosing what all bins share: the noise correlation, the PSF's model and the window."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shapedecon.config.schema import Config
from shapedecon.config.tile import Tile
from shapedecon.errors import ConfigError, InputError
from shapedecon.inputs.correlation import read_correlation
from shapedecon.measurement.setup import Setup, choose_setup
from shapedecon.records import Floats, PsfBatch, StampBatch, Table
from shapedecon.survey.census import TileFacts
from shapedecon.survey.execution import Failures
from shapedecon.survey.sample import Read, Sample

Batches = Sequence[tuple[StampBatch, PsfBatch]]


def tune_setup(
    chosen: Table,
    read: Read,
    choose: Callable[[Batches, Config], Setup],
    resampled: Sequence[bool],
    config: Config,
    failures: Failures,
) -> Setup:
    batches = _first_batches(Sample(chosen, read, failures))
    if batches:
        return _with_measured_noise(partial(choose, batches), config, resampled)
    if failures and (len(chosen) or config.detection.enabled):
        failures.raise_any("No other input has objects to tune on.")
    # Without objects there is no sky to measure the noise on.
    return choose(batches, replace(config, noise=replace(config.noise, correlation=None)))


def common_correlation(facts: Mapping[str, TileFacts]) -> Floats | None:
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


def choose_naming_psf(
    correlation: Floats | None, first: Tile, from_stars: bool, batches: Batches, config: Config
) -> Setup:
    try:
        return choose_setup(batches, config, correlation, psf_from_stars=from_stars)
    except InputError as error:
        if error.source != "the PSF":
            raise
        # The measurement does not know the names of files.
        raise InputError(f"the PSF in {first.psf or first.stamps}", error.cause, error.remedy) from None


def _with_measured_noise(choose: Callable[[Config], Setup], config: Config, wanted: Sequence[bool]) -> Setup:
    """The set-up, with the noise correlation measured unasked if every input was resampled or looks so."""
    if config.noise.correlation is not None or not any(wanted):
        return choose(config)
    warning = "Only some inputs were resampled or look so. Their noise counts as white; run them apart."
    if all(wanted):
        try:
            return choose(replace(config, noise=replace(config.noise, correlation="measure")))
        except ConfigError as error:
            warning = f"The noise is correlated, but counts as white: {error.cause}. {error.remedy}"
    setup = choose(config)
    return replace(setup, warnings=(*setup.warnings, warning))
