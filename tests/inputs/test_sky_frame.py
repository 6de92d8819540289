"""Shear on the sky from MEDS files that GalSim drew and wrote, through the whole pipeline."""

import galsim
import galsim.des
import numpy as np
import pytest

from shapedecon.outputs.catalog import read_catalog
from shapedecon.survey.run import run

PSF = galsim.Moffat(3.0, fwhm=0.8).shear(g1=0.03, g2=-0.02)
GALAXIES = (galsim.Exponential(half_light_radius=0.5), galsim.Sersic(2, half_light_radius=0.4))
SHEARS = np.array([(0.02, 0), (-0.02, 0), (0, 0.02), (0, -0.02)])
NOISE = 1e-6
GRIDS = {
    "mirrored": (True, 0, 0),
    "turned": (False, 35, 0),
    "sheared": (False, 0, 0.04),
    "all three": (True, 110, -0.03),
}


def pixel_grid(mirrored, degrees, shear):
    turn = np.radians(degrees)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * [
        -1 if mirrored else 1,
        1,
    ]
    return galsim.JacobianWCS(*(0.2 * galsim.Shear(g1=shear, g2=-shear / 2).getMatrix() @ matrix).ravel())


def write_rings(path, wcs):
    random, objects = np.random.default_rng(0), []
    psf, weight = PSF.drawImage(nx=64, ny=64, wcs=wcs), galsim.ImageF(48, 48, init_value=NOISE**-2)
    for g1, g2 in SHEARS:
        for galaxy in GALAXIES:
            for angle in range(0, 180, 45):
                sheared = galaxy.shear(g=0.25, beta=angle * galsim.degrees).shear(g1=g1, g2=g2)
                image = galsim.Convolve(sheared, PSF).drawImage(
                    nx=48, ny=48, wcs=wcs, offset=random.uniform(-0.5, 0.5, 2)
                )
                image.array[:] += random.normal(0, NOISE, (48, 48))
                objects.append(
                    galsim.des.MultiExposureObject([image], weight=[weight], psf=[psf], id=len(objects))
                )
    galsim.des.WriteMEDS(objects, str(path))


@pytest.mark.parametrize("grid", GRIDS)
def test_shear_is_recovered_in_the_sky_frame(tmp_path, grid):
    write_rings(tmp_path / "meds.fits", pixel_grid(*GRIDS[grid]))
    run([tmp_path / "meds.fits"], output=tmp_path / "catalog.fits", workers=1)
    catalog = read_catalog(tmp_path / "catalog.fits")
    assert catalog.sky_frame and not catalog.rows["CAL_FLAGS"].any() and not catalog.rows["FLAGS"].any()
    found, quadrupole = [], []
    for rows in np.split(catalog.rows, len(SHEARS)):
        response = [[rows[f"CAL_R{i}{j}"].sum() for j in "12"] for i in "12"]
        found.append(np.linalg.solve(response, [rows["CAL_E1"].sum(), rows["CAL_E2"].sum()]))
        quadrupole.append([rows["G1"].mean(), rows["G2"].mean()])
    m = (np.array(found[::2]) - found[1::2]) / 0.04 - np.eye(2)
    c = np.mean(found, axis=0)
    print(f"{grid}: largest |m| {np.abs(m).max():.1e}, largest |c| {np.abs(c).max():.1e}")
    assert np.abs(m).max() < 2e-3 and np.abs(c).max() < 2e-4
    # The uncalibrated shear is too low, but must follow the same axes.
    slopes = (np.array(quadrupole[::2]) - quadrupole[1::2]) / 0.04
    assert np.diag(slopes).min() > 0.3 and np.abs(slopes[[0, 1], [1, 0]]).max() < 0.1
