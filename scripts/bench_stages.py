"""Where the time of the benchmark's first case goes, and how far it is from what this core can do."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import shapedecon
from shapedecon.inputs.psfs.opening import psf_for
from shapedecon.inputs.stamps.opening import open_stamps
from shapedecon.measurement.measurer import Measurer
from shapedecon.measurement.model.prior import Prior, prior_records
from shapedecon.measurement.setup import Setup

REPEATS, BATCH, TIMED_BATCHES = 3, 256, 40


class Stages(NamedTuple):
    calibration_alone: float  # microseconds a galaxy, preparing and locating included
    text: str


def best_times(*actions, repeats=REPEATS):
    """The actions take turns, so that a slow spell of the machine hits all of them."""
    times = np.empty((repeats, len(actions)))
    for turn in range(repeats):
        for index, action in enumerate(actions):
            start = time.perf_counter()
            action()
            times[turn, index] = time.perf_counter() - start
    return times.min(axis=0)


class Replay:
    """Repeats parts of the finished run in `folder`."""

    def __init__(self, folder):
        self.catalog = shapedecon.read_catalog(folder / "catalog.fits", ["BIN"])
        self.source = open_stamps(folder / "stamps.fits", self.catalog.config)
        self.psfs = psf_for(self.source, folder / "psf.fits", self.catalog.config)
        self.measurer = Measurer(self.catalog.config, Setup.from_dict(self.catalog.setup))
        self.priors = prior_records(Prior(*bin_.prior) for bin_ in self.catalog.provenance.choices.bins)

    def run(self, batches, measure=True, model=True, **stages):
        for rows in np.arange(batches * BATCH).reshape(batches, BATCH):
            stamps, bins = self.source.read(rows), self.catalog.bins[self.catalog.rows["BIN"][rows]]
            stages["priors"] = self.priors[self.catalog.rows["BIN"][rows]] if model else None
            if measure:
                choices = self.psfs.at(rows, stamps.objects), bins["NMAX_F"], bins["ALPHA_MAX"]
                self.measurer.measure(
                    stamps, *choices, width_order=self.catalog.bins["NMAX_F"].max(), **stages
                )


def time_stages(folder, whole, start_up_seconds):
    replay = Replay(folder)
    count = len(replay.source)
    batches = min(TIMED_BATCHES, count // BATCH)

    shear_alone = {"model": False, "deconvolve": False}
    steps = {"measure": False}, shear_alone | {"calibrate": False}, shear_alone, {"model": False}, {}
    seconds = best_times(*(partial(replay.run, batches, **step) for step in steps), repeats=3 * REPEATS)
    reading, located, calibrated, deconvolved, everything = 1e6 * seconds / (batches * BATCH)
    start_up = 1e6 * start_up_seconds / count
    stages = {
        "start-up (the whole run of 100 stamps)": start_up,
        "reading": reading,
        "masks, noise, centroid": located - reading,
        "calibrated shear": calibrated - located,
        "scale search, significance, pseudo-inverse": deconvolved - calibrated,
        "elliptical model": everything - deconvolved,
        "the rest: tuning, chunks, checksums, writing": whole - everything - start_up,
    }
    lines = [
        "| stage | µs a galaxy |\n|---|---|",
        *(f"| {name} | {value:.0f} |" for name, value in stages.items()),
    ]
    return Stages(calibrated - reading, "\n".join([*lines, "", limits(folder, whole, count)]))


def limits(folder, whole, count):
    matrix, memory = np.ones((1000, 1000)), np.ones((2, 50_000_000))
    flop_rate = 2 * len(matrix) ** 3 / best_times(lambda: matrix @ matrix)[0]
    byte_rate = memory[0].nbytes / best_times(lambda: np.copyto(memory[0], memory[1]))[0]
    uncompiled = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    flops = float(subprocess.check_output([sys.executable, __file__, folder], env=uncompiled))
    stamp_bytes = (folder / "stamps.fits").stat().st_size / count
    lines = [
        "| limit | a galaxy | this core, a second | least µs | our time over that |\n|---|---|---|---|---|"
    ]
    needs = ("flops in matrix products", flops, flop_rate), ("bytes read", stamp_bytes, byte_rate)
    for name, amount, rate in needs:
        least = 1e6 * amount / rate
        lines.append(f"| {name} | {amount:,.0f} | {rate / 1e9:.0f}e9 | {least:.1f} | {whole / least:.1f} |")
    return "\n".join(lines)


def count_flops(folder):
    """Run the kernels as plain Python, and add up the work of their matrix products."""
    replay, product, flops = Replay(folder), np.dot, []

    def counting_product(left, right, *out):
        flops.append(2 * left.size * (right.shape[1] if right.ndim == 2 else 1))
        return product(left, right, *out)

    np.dot = counting_product
    with np.errstate(all="ignore"):
        replay.run(1)  # fills the store of templates, as the first moments of a run do
        flops.clear()
        replay.run(1)
    return sum(flops) / BATCH


if __name__ == "__main__":
    print(count_flops(Path(sys.argv[1])))
