"""Detection in stages, on several workers, and on tiles that overlap."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from shapedecon import load_config, read_catalog, run
from shapedecon.config.tile import Tile
from tests.survey.detection.helpers import QUICK, nearest, shears_of
from tests.survey.helpers import data_of, refusal, succeed


def test_workers_and_shards_give_the_same_bits(field, tmp_path):
    succeed("run", *field.inputs, "-o", tmp_path / "two.fits", "-j", 2)
    assert data_of(tmp_path / "two.fits") == field.data
    assert "a plan for 36 cells" in succeed("tune", *field.inputs, "-o", tmp_path / "plan.yaml").stdout
    parts = [tmp_path / f"part{shard}.fits" for shard in range(3)]
    for shard, part in enumerate(parts):
        succeed("measure", "--plan", tmp_path / "plan.yaml", "--shard", f"{shard}/3", "-o", part, "-j", 1)
    assert read_catalog(parts[1]).inputs[["OBJECTS", "FIRST_CELL", "CELL_COUNT"]].tolist() == [(-1, 12, 12)]
    assert "cells 12 to 23 are missing" in refusal("merge", parts[0], parts[2], "-o", tmp_path / "all.fits")
    succeed("merge", *parts[::-1], "-o", tmp_path / "all.fits")
    assert data_of(tmp_path / "all.fits") == field.data
    assert read_catalog(tmp_path / "all.fits").inputs[["OBJECTS", "COUNT"]].tolist() == [
        (len(field.rows),) * 2
    ]


def test_an_interrupted_run_resumes(field, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    config = load_config(overrides=[*QUICK[1::2], "detection.enabled=true"])
    options = {"output": tmp_path / "out.fits", "config": config, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        run([field.image], field.psf, progress=interrupt, **options)
    assert 0 < run([field.image], field.psf, **options).resumed < len(field.rows)
    assert data_of(tmp_path / "out.fits") == field.data
    assert run([field.image], field.psf, **options).status == "up to date"


def test_ids_survive_a_move_and_other_tiles_and_differ_between_tiles(field, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
    shutil.copy(field.image, tmp_path / "a/image.fits")
    shutil.copy(field.image, tmp_path / "copy.fits")
    fits.writeto(tmp_path / "b/image.fits", field.pixels + 1, field.header)
    images = [tmp_path / name for name in ("copy.fits", "b/image.fits", "a/image.fits")]
    rows = shears_of(images, field.psf, tmp_path / "out.fits", detection__cell_size=120).rows
    assert len(np.unique(rows["ID"])) == len(rows) > 2.8 * len(field.rows) and rows["ID"].min() >= 0
    np.testing.assert_array_equal(rows["ID"][rows["TILE"] == 2], field.rows["ID"])


@pytest.mark.parametrize("key", ["area", "sky_area"])
def test_tiles_that_overlap_count_nothing_twice(field, tmp_path, key):
    (ra, _), tiles = WCS(field.header).all_pix2world([[360.5, 360]], 1)[0], []
    areas = {"area": ([1, 360, 1, 720], [61, 420, 1, 720]), "sky_area": ([ra, 151, -1, 1], [149, ra, -1, 1])}
    for left, area in zip((0, 300), areas[key], strict=True):
        header = field.header.copy()
        header["CRPIX1"] -= left
        fits.writeto(tmp_path / f"{left}.fits", field.pixels[:, left : left + 420], header)
        tiles.append(Tile(str(tmp_path / f"{left}.fits"), str(field.psf), {key: tuple(map(float, area))}))
    rows = shears_of(tiles, None, tmp_path / "out.fits").rows
    rows["X_IMAGE"] += 300 * rows["TILE"]
    np.testing.assert_array_equal(rows["TILE"], rows["X_IMAGE"] >= 360.5)
    sure = field.rows[(field.rows["MAG"] < 24.3) & (np.abs(field.rows["X_IMAGE"] - 360) < 100)]
    distances, matched = nearest(sure, rows, 2)
    assert len(sure) > 30 and distances[:, 0].max() < 1 and distances[:, 1].min() > 2
    assert np.mean(rows["CAL_FLAGS"][matched[:, 0]] == sure["CAL_FLAGS"]) > 0.95
