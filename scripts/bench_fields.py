"""Time and memory of `shapedecon run --detect` on a small and a large crowded image, beside AnaCal.

    python scripts/bench_fields.py [--small SIDE] [--large SIDE] [--folder DIR]

Run it on a quiet machine. The exit status is 1 if memory or time grow with the image by more than they may.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from bench_scale import timed

CASES = {
    "everything on": (),
    "calibrated shear alone": ("--set", "deconvolution.enabled=false", "--set", "model.enabled=false"),
}
MOST_GROWTH, MOST_SLOWING = 0.25, 1.1


def simulate(folder: Path, side: int) -> Path:
    timed("simulate", "field", "--output", folder, "--size", side)
    os.sync()
    return folder


def run(folder: Path, case: str):
    inputs = folder / "image.fits", "--psf", folder / "psf.fits", "--detect", *CASES[case]
    return timed("run", *inputs, "--workers", 1, "--output", folder / "catalog.fits", "--force")


def anacal_usage(folder: Path) -> tuple[float, float]:
    """Seconds for the image in memory, and peak MB. It comes last, since children inherit this peak."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import field_peers
    from astropy.io import fits

    image, started = fits.getdata(folder / "image.fits").astype("f4"), time.monotonic()
    field_peers.anacal_shears(image, "Moffat", 0, field_peers.Settings())
    return time.monotonic() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def print_row(code: str, side: int, seconds: float, megabytes: float) -> None:
    print(
        f"| {code} | {side:,} | {seconds:.1f} | {1e6 * seconds / side**2:.2f} | {megabytes:.0f} |", flush=True
    )


def benchmark(folder: Path, small: int, large: int) -> bool:
    run(simulate(folder / "warm-up", 512), "everything on")
    print("| code | side in pixels | seconds | µs a pixel | peak MB |\n|---|---|---|---|---|")
    usage = {}
    for side in (small, large):
        simulate(folder / str(side), side)
        for case in CASES:
            used = usage[case, side] = run(folder / str(side), case)
            print_row(f"shapedecon, {case}", side, used.seconds, used.megabytes)
    print_row("AnaCal", small, *anacal_usage(folder / str(small)))
    growth = max(usage[case, large].megabytes / usage[case, small].megabytes for case in CASES) - 1
    slowing = (
        max(usage[case, large].seconds / usage[case, small].seconds for case in CASES) * (small / large) ** 2
    )
    print(f"\nMemory grows by {growth:.0%}; at most {MOST_GROWTH:.0%} is allowed.")
    print(f"A pixel of the large image takes {slowing:.2f} times as long; at most {MOST_SLOWING} is allowed.")
    return growth <= MOST_GROWTH and slowing <= MOST_SLOWING


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", type=int, default=5000, help="side of the small image")
    parser.add_argument("--large", type=int, default=20_000, help="side of the large one")
    parser.add_argument("--folder", type=Path, help="where the files go for a while; 2 GB by default")
    arguments = parser.parse_args()
    if not 0 < arguments.small < arguments.large:
        parser.error("--small must be positive, and below --large")
    with tempfile.TemporaryDirectory(prefix="bench-fields-", dir=arguments.folder) as folder:
        sys.exit(0 if benchmark(Path(folder), arguments.small, arguments.large) else 1)


if __name__ == "__main__":
    main()
