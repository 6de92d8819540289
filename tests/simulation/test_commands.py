import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from shapedecon.analysis.shear.mean import mean_shear
from shapedecon.outputs.catalog import read_catalog
from shapedecon.simulation.population import Population
from tests.simulation.helpers import run_simulation, shapedecon, skip_rendering


def test_the_calibrated_shear_of_the_population_is_its_truth(tmp_path):
    population = Population(1500, shear=(0.02, -0.01), noise=0.01, psf_count=3)
    estimate = mean_shear(
        run_simulation(population, tmp_path, "deconvolution.enabled=false", "model.enabled=false"), block=2
    ).overall.calibrated
    assert max(estimate.g1_err, estimate.g2_err) < 4e-4
    assert estimate.g1 == pytest.approx(0.02, abs=3 * estimate.g1_err)
    assert estimate.g2 == pytest.approx(-0.01, abs=3 * estimate.g2_err)


def test_simulated_rings_come_back_as_their_truth(tmp_path):
    options = ("--alpha", 2.5, "--beta", 2.2, "--kernel", "space8", "--shear", -0.05, 0.08, "--noise", 1e-6)
    shapedecon("simulate", "testbed", "-o", tmp_path, "-n", 20, *options)
    stamps, catalog = tmp_path / "stamps.fits", tmp_path / "catalog.fits"
    shapedecon("run", stamps, "--psf", tmp_path / "psf.fits", "-o", catalog, "-j", 1)
    rows, truth = read_catalog(catalog).rows, fits.getdata(stamps, "TRUTH")
    assert (truth["G1"][0], truth["G2"][0], truth["ALPHA"][0]) == (-0.05, 0.08, 2.5)
    for name, tolerance in {
        "G1": 1e-3,
        "G2": 1e-3,
        "FLUX": 1e-3,
        "ALPHA": 0.02,
        "X": 0.02,
        "Y": 0.02,
    }.items():
        np.testing.assert_allclose(rows[name], truth[name], atol=tolerance, err_msg=name)


def test_a_field_holds_the_light_of_its_truth(tmp_path):
    options = ("--size", 600, "--density", 50, "--stars", 5, "--sky", 30, "--noise", 1e-3, "--shear", 0.1, 0)
    shapedecon("simulate", "field", "-o", tmp_path, *options)
    image, truth = fits.getdata(tmp_path / "image.fits"), fits.getdata(tmp_path / "image.fits", "TRUTH")
    inside = (np.abs(truth["X_IMAGE"] - 300.5) < 300) & (np.abs(truth["Y_IMAGE"] - 300.5) < 300)
    galaxies = truth[inside & ~truth["STAR"]]
    assert image.shape == (600, 600) and len(galaxies) == pytest.approx(50 * 4, rel=0.35)
    assert inside.sum() > len(galaxies) and set(galaxies["G1"]) == {0.1}
    assert np.sum(image - 30, dtype=float) == pytest.approx(truth["FLUX"][inside].sum(), rel=0.03)


def test_a_seed_gives_the_same_bytes(tmp_path):
    contents = []
    for seed in (1, 2, 1):
        assert shapedecon("simulate", "-o", tmp_path, "-n", 5, "--seed", seed, "--quiet").output == ""
        contents.append((tmp_path / "stamps.fits").read_bytes())
    assert contents[0] == contents[2] != contents[1]


@pytest.mark.parametrize("name", ["stamps.fits", "psf.fits"])
@pytest.mark.parametrize("command", ["simulate", "demo"])
def test_a_users_own_files_are_never_replaced(tmp_path, command, name):
    fits.writeto(tmp_path / name, np.ones((4, 4)))
    assert "not from a simulation" in shapedecon(command, "-o", tmp_path, status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert fits.getdata(tmp_path / name).shape == (4, 4)


@pytest.mark.parametrize(
    "arguments",
    ["--alpha 2", "testbed --psfs 2", "testbed --kernel x", "--shear 0.9 0", "--shear nan 0", "--noise nan"],
)
def test_options_without_meaning_are_refused(tmp_path, arguments):
    assert "Invalid value" in shapedecon("simulate", "-o", tmp_path, *arguments.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_demo_recovers_the_shear_names_its_report_and_runs_twice(tmp_path, monkeypatch):
    skip_rendering(monkeypatch)
    monkeypatch.chdir(tmp_path)
    first = shapedecon("demo", "-n", 400, "--size", 900, "-j", 1).stdout
    monkeypatch.setattr("shapedecon.cli.demo._cluster", lambda *_: None)  # it takes most of the time
    assert shapedecon("demo", "-n", 400, "-j", 1).stdout == first[: first.index("A bare image")]
    share, error = map(float, re.search(r"^calibrated .* (\S+) \+- (\S+)$", first, re.MULTILINE).groups())
    assert abs(share - 1) < 3 * error < 0.3
    share, error = map(float, re.search(r"^recovered / true: (\S+) \+- (\S+)$", first, re.MULTILINE).groups())
    assert abs(share - 1) < 3 * error < 0.6
    page = Path(first.splitlines()[-1].removeprefix("Report: ")).read_text()
    assert page.startswith("<!DOCTYPE html>")
    ra, dec = map(float, re.search(r"σ, lies at RA (\S+), DEC (\S+)\. ", page).groups())
    assert 60 * np.hypot(ra - 150, dec) < 0.5
    for words in (
        "around RA 150, DEC 0",
        "Kaiser-Squires",
        "B modes",
        "rho statistics of",
        "deconvolved galaxy",
    ):
        assert words in page
