"""Write one small file of each format, which every later release must still open.

    python scripts/make_fixtures.py FOLDER

Run it once for each new format version, into tests/fixtures/format-N. The files of a released version
never change. values.json holds what astropy and PyYAML read from them.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits

COMMANDS = (
    "simulate --output . --count 8 --size 32 --noise 0.5 --seed 1",
    "tune stamps.fits --psf psf.fits --set binning.mag_edges=[21,23,25] --set seed=7 --output plan.yaml",
    "measure --plan plan.yaml --shard 0/2 --output part-0.fits",
    "measure --plan plan.yaml --shard 1/2 --output part-1.fits",
    "merge part-0.fits part-1.fits --output catalog.fits",
    "simulate field --output field --size 200 --stars 150 --sky 50 --seed 1",
    "tune field/image.fits --detect --set order.fixed=2 --set detection.cell_size=100 "
    "--output field/plan.yaml",
    "measure --plan field/plan.yaml --shard 0/2 --output field/part-0.fits",
    "measure --plan field/plan.yaml --shard 1/2 --output field/part-1.fits",
    "merge field/part-0.fits field/part-1.fits --output field/catalog.fits",
    "simulate --output bands --count 8 --size 32 --noise 0.7 --seed 1",
    "tune --list bands.txt --set order.fixed=2 --output bands/plan.yaml",
    "measure --plan bands/plan.yaml --output bands/catalog.fits",
    "tune stamps.fits --psf psf.fits --set model.enabled=false --output unmodelled.yaml",
    "measure --plan unmodelled.yaml --output unmodelled.fits",
)
BANDS = (
    "stamps.fits psf.fits tile=a band=r zero_point=30\nbands/stamps.fits psf.fits tile=a band=i "
    "zero_point=30.5\n"
)


def columns(path: Path, name: str) -> dict[str, list]:
    table = fits.getdata(path, name)
    return {column: np.asarray(table[column]).tolist() for column in table.names}


def values(folder: Path) -> dict[str, object]:
    return {
        "pixel sums": fits.getdata(folder / "stamps.fits", "STAMPS").sum(axis=(1, 2), dtype=float).tolist(),
        "OBJECTS": columns(folder / "stamps.fits", "OBJECTS"),
        "PSF": columns(folder / "psf.fits", "PSF"),
        "PSF peak": float(fits.getdata(folder / "psf.fits", "PSF_IMAGES").max()),
        "CATALOG": columns(folder / "catalog.fits", "CATALOG"),
        "BINS": columns(folder / "catalog.fits", "BINS"),
        "setup": yaml.safe_load((folder / "plan.yaml").read_text())["setup"],
        "field": {name: columns(folder / "field/catalog.fits", name) for name in ("CATALOG", "STARS")},
        "bands": columns(folder / "bands/catalog.fits", "CATALOG"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if folder.exists():
        sys.exit(f"{folder} exists; remove it first, if its format has not been released")
    # The files record absolute paths, which should not be those of anyone's checkout.
    with tempfile.TemporaryDirectory(prefix="fixtures-") as scratch:
        Path(scratch, "bands.txt").write_text(BANDS)
        for command in COMMANDS:
            subprocess.run(
                [sys.executable, "-m", "shapedecon", *command.split(), "-q"], cwd=scratch, check=True
            )
        Path(scratch, "values.json").write_text(json.dumps(values(Path(scratch))) + "\n")
        shutil.copytree(scratch, folder, copy_function=shutil.copyfile)
        folder.chmod(0o755)


if __name__ == "__main__":
    main()
