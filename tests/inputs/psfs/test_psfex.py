import galsim
import galsim.des
import numpy as np
import pytest
from numpy.testing import assert_allclose

from shapedecon.errors import InputError
from shapedecon.measurement.psf_fit import fit_psf
from tests.inputs.samples import cube, ldac, native, psfex_hdu, psfs_of, table_hdu, write

X, Y = np.array([[30.0, 1024.0, 2020.5, 400.25, 1900.0], [25.0, 2048.0, 4070.0, 3500.75, 100.0]])


def test_images_agree_with_galsim_at_a_high_degree(tmp_path):
    path = write(tmp_path / "a.psf", psfex_hdu(degree=4))
    batch = psfs_of(native(tmp_path / "a.fits", X_IMAGE=X / 50, Y_IMAGE=Y / 150), path)
    reference = galsim.des.DES_PSFEx(str(path))
    for row, position in enumerate(map(galsim.PositionD, X / 50, Y / 150)):
        assert_allclose(batch.images.pixels[row], reference.getPSFArray(position), atol=1e-7)
    assert (batch.images.sampling, batch.images.includes_pixel) == (0.8, True)


def test_the_decam_model_has_the_size_and_ellipticity_of_galsims(tmp_path, real_data):
    path = real_data / "decam/DECam_00154912_12_psfcat.psf"
    images = psfs_of(native(tmp_path / "a.fits", X_IMAGE=X, Y_IMAGE=Y), path).images
    reference = galsim.des.DES_PSFEx(str(path))
    for row, position in enumerate(map(galsim.PositionD, X, Y)):
        fit = fit_psf(
            images.pixels[row], oversampling=1 / images.sampling, includes_pixel=images.includes_pixel
        )
        expected = (
            reference.getPSF(position).drawImage(nx=41, ny=41, scale=1, method="no_pixel").FindAdaptiveMom()
        )
        for image, pixel in ((images.pixels[row], images.sampling), (fit.model.draw((41, 41)), 1)):
            found = galsim.Image(np.array(image)).FindAdaptiveMom()
            assert found.moments_sigma * pixel == pytest.approx(expected.moments_sigma, rel=5e-3)
            assert found.observed_shape.shear == pytest.approx(expected.observed_shape.shear, abs=1e-3)


def test_variables_in_another_order_and_in_two_groups(tmp_path):
    hdu = table_hdu("PSF_DATA", PSF_MASK=cube(6, (9, 11))[None])
    cards = {name: value for name, value in psfex_hdu().header.items() if name.startswith(("POL", "PSF"))}
    hdu.header.update(cards, POLNAME1="Y_IMAGE", POLNAME2="X_IMAGE", POLGRP2=2, POLDEG1=2, POLDEG2=1)
    batch = psfs_of(
        native(tmp_path / "a.fits", cube(1), X_IMAGE=[70.0], Y_IMAGE=[140.0]), write(tmp_path / "a.psf", hdu)
    )
    assert_allclose(batch.images.pixels[0], np.tensordot([1, 3, 9, 2, 6, 18], cube(6, (9, 11)), 1))


def test_each_ccd_gets_its_own_model(tmp_path):
    hdus = [psfex_hdu(degree=0, seed=seed, POLNAXIS=0) for seed in (0, 1)]
    path = write(tmp_path / "a.psf", *hdus)
    batch = psfs_of(ldac(tmp_path / "two.fits", chips=2), path)
    assert batch.index.tolist() == [0, 0, 0, 1, 1, 1]
    assert_allclose(batch.images.pixels[1], hdus[1].data["PSF_MASK"].reshape(9, 11))
    with pytest.raises(InputError, match="describes 2 CCDs"):
        psfs_of(ldac(tmp_path / "one.fits"), path)
    assert_allclose(psfs_of(tmp_path / "one.fits", f"{path}[2]").images.pixels[0], batch.images.pixels[1])


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"POLNAME2": "FLUX_APER"}, "no position on the image"),
        ({"POLDEG1": 2}, "the 6 images"),
        ({"PSF_SAMP": 0}, "PSF_SAMP"),
    ],
)
def test_models_that_cannot_be_evaluated_are_named(tmp_path, cards, message):
    with pytest.raises(InputError, match=message):
        psfs_of(ldac(tmp_path / "a.fits"), write(tmp_path / "a.psf", psfex_hdu(**cards)))
