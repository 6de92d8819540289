"""Time `shapedecon run` and its peers side by side, on one core and on the same stamps.

Our time is that of the whole command with default settings: start-up, reading, tuning, both estimators and
writing. The peers get stamps in memory, and only their measurement is timed.
A missed floor gives exit status 1.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import bench_stages
import galsim
import galsim_sky as sky
import numpy as np
import peers
from astropy.io import fits
from bench_stages import REPEATS, best_times

import shapedecon

DISTINCT_GALAXIES, PEER_STAMPS = 1000, 2000


class Row(NamedTuple):
    title: str
    ours: float  # microseconds a galaxy
    usable: float | None
    peer: str
    theirs: float
    floor: float | None  # the ratio required


def command(*arguments, **environment):
    words = [sys.executable, "-m", "shapedecon", *map(str, arguments)]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL, env=os.environ | environment)


def run(stamps, psf, **environment):
    output = stamps.with_name("catalog.fits")
    command(
        "run", stamps, "--psf", psf, "--output", output, "--workers", 1, "--force", "--quiet", **environment
    )


def draw_survey(rng, psfs, count):
    """Stamps with unit noise, and their columns. Galaxy i recurs, with its PSF, at new fluxes and noise."""
    images = np.empty((DISTINCT_GALAXIES, sky.SIDE, sky.SIDE), np.float32)
    for index in range(DISTINCT_GALAXIES):
        galaxy = sky.bulge_and_disc(rng).rotate(rng.uniform(0, 360) * galsim.degrees)
        images[index] = sky.draw(galsim.Convolve(galaxy, psfs[index % len(psfs)]), rng.uniform(-0.5, 0.5, 2))
    which = np.arange(count) % DISTINCT_GALAXIES
    flux = sky.survey_snr(rng, count) / np.linalg.norm(images, axis=(1, 2))[which]
    stamps = rng.standard_normal((count, sky.SIDE, sky.SIDE), dtype=np.float32)
    for start in range(0, count, DISTINCT_GALAXIES):
        part = slice(start, start + DISTINCT_GALAXIES)
        stamps[part] += images[which[part]] * flux[part, None, None]
    return stamps, {"MAG": 30 - 2.5 * np.log10(flux)}


def hsm_on(stamps, psf, method, weights=None):
    return lambda: peers.hsm(stamps[:PEER_STAMPS], psf, method, weights)


def fpfs_on(stamps, psf, rng):
    middle = np.full(PEER_STAMPS, sky.MIDDLE)
    fpfs = peers.Fpfs(stamps[:PEER_STAMPS], middle, middle, psf, rng)
    return lambda: fpfs.measure(0.72, 90.0)


def time_case(folder, title, stamps, columns, psf_images, rivals, weights=None):
    """A row for each of `rivals`, which are (name, action, floor)."""
    paths = folder / "stamps.fits", folder / "psf.fits"
    sky.write_stamps(paths[0], stamps, weights, **columns)
    fits.writeto(paths[1], psf_images, overwrite=True)
    os.sync()  # or writing the stamps back would slow the runs
    ours, *theirs = 1e6 * best_times(lambda: run(*paths), *(action for _, action, _ in rivals))
    rows = shapedecon.read_catalog(folder / "catalog.fits").rows
    usable = np.mean((rows["FLAGS"] == 0) & (rows["CAL_FLAGS"] == 0))
    return [
        Row(title, ours / len(stamps), usable, name, time / PEER_STAMPS, floor)
        for (name, _, floor), time in zip(rivals, theirs, strict=True)
    ]


def compare(folder, count, start_up):
    """The rows of the comparison, and the table of stages."""
    rng, psf = np.random.default_rng(0), sky.moffat()
    stamps, columns = draw_survey(rng, [psf], count)
    rivals = [
        ("REGAUSS", hsm_on(stamps, psf, "REGAUSS"), 5),
        ("KSB", hsm_on(stamps, psf, "KSB"), None),
        ("AnaCal", fpfs_on(stamps, psf, rng), None),
    ]
    rows = time_case(folder, "one PSF, uniform noise", stamps, columns, sky.draw(psf), rivals)
    stages = bench_stages.time_stages(folder, rows[0].ours, start_up)
    rows.append(
        Row("the calibrated stage alone", stages.calibration_alone, None, "AnaCal", rows[-1].theirs, 1)
    )

    masks = (~sky.bad_pixels(rng, count)).astype(np.float32)
    uneven = masks * (0.8 + 0.4 * rng.random(masks.shape, dtype=np.float32))
    for title, weights in (("even weight maps", masks), ("weights that vary by ±20%", uneven)):
        rivals = [("REGAUSS", hsm_on(stamps, psf, "REGAUSS", weights), 2)]
        rows += time_case(
            folder, f"{title}, 2% masked", stamps * masks, columns, sky.draw(psf), rivals, weights
        )

    psfs = [sky.varying(rng) for _ in range(DISTINCT_GALAXIES)]
    stamps, columns = draw_survey(rng, psfs, count)
    # Every object has a row of its own, and no two rows in succession are alike, so nothing is shared.
    images = np.resize(np.array([sky.draw(profile) for profile in psfs], dtype=np.float32), stamps.shape)
    columns["PSF_ID"] = np.arange(count)
    for title, weights, floor in (("", None, 1), (", and those uneven weights and masks", uneven, None)):
        rivals = [("REGAUSS", hsm_on(stamps, psf, "REGAUSS", weights), floor)]
        rows += time_case(
            folder, f"a PSF image for each object{title}", stamps, columns, images, rivals, weights
        )
    return rows, stages.text


def start_up_times(folder):
    """Rows of (case, seconds, the limit)."""
    stamps, columns = draw_survey(np.random.default_rng(1), [sky.moffat()], 100)
    paths = folder / "stamps.fits", folder / "psf.fits"
    sky.write_stamps(paths[0], stamps, **columns)
    fits.writeto(paths[1], sky.draw(sky.moffat()), overwrite=True)
    cold = best_times(lambda: run(*paths, SHAPEDECON_CACHE_DIR=str(folder / "cache")), repeats=1)[0]
    helping, warm = best_times(lambda: command("--help"), lambda: run(*paths))
    return [
        ("`--help`", helping, 0.3),
        ("a warm run of 100 stamps", warm, 3),
        ("the first run, compiling", cold, 60),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help=f"galaxies, at least {PEER_STAMPS}")
    count = max(parser.parse_args().count, PEER_STAMPS)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        starts = start_up_times(Path(folder))
        rows, stages = compare(Path(folder), count, start_up=starts[1][1])
    passed = all(seconds <= limit for _, seconds, limit in starts)
    print(f"{count:,} galaxies; the best of {REPEATS} runs\n")
    print(
        "| case | ours, µs a galaxy | usable | peer | its µs | ratio | floor |\n|---|---|---|---|---|---|---|"
    )
    for title, ours, usable, peer, theirs, floor in rows:
        passed &= theirs / ours >= (floor or 0) and (usable is None or usable > 0.9)
        share = "" if usable is None else f"{usable:.1%}"
        cells = title, f"{ours:.0f}", share, peer, f"{theirs:.0f}", f"{theirs / ours:.1f}", floor or ""
        print("|", " | ".join(map(str, cells)), "|")
    print("\n| case | seconds | limit |\n|---|---|---|")
    print("\n".join(f"| {title} | {seconds:.2f} | {limit} |" for title, seconds, limit in starts))
    print(f"\n{stages}\n\n{'Every floor is reached.' if passed else 'A floor is MISSED.'}")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
