import galsim
import galsim.des
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shapedecon.errors import InputError
from tests.inputs.samples import des_meds, notes_of, per_object, psfex_hdu, psfs_of, read_all, write


def masked(image):
    return np.flatnonzero(np.isnan(image)).tolist()


def test_the_coadd_cutout(tmp_path):
    path = des_meds(tmp_path / "a.fits")
    batch = read_all(path)
    objects = batch.objects
    assert batch.pixels.shapes.tolist() == [[8, 8], [0, 0], [10, 10]] == batch.weights.shapes.tolist()
    assert (batch.pixels[0][1, 2], batch.pixels[2][1, 2], batch.weights[2][0, 0]) == (10, 140, 0.5)
    assert (masked(batch.pixels[0]), masked(batch.pixels[2])) == ([1, 2, 63], [0])
    assert (objects.ids[0], objects.x[0], objects.y[0], objects.ra[2]) == (3000000001, 3.9, 3.2, 3)
    assert (objects.image_x[0], objects.image_y[0]) == (50, 100)
    assert objects.jacobian[0].tolist() == [[0.27, 0.01], [-0.02, 0.25]]
    assert np.isnan(objects.mag).all() and "1 objects have no cutout 0" in notes_of(path)
    psfs = psfs_of(path)
    assert psfs.index.tolist() == [0, -1, 2] and psfs.images.pixels.shapes.tolist() == [
        [5, 7],
        [0, 0],
        [7, 7],
    ]
    assert psfs.images.pixels[0][2, 3] == psfs.images.pixels[2][3, 3] == 1


def test_a_single_exposure_has_its_own_segment_labels(tmp_path):
    path = des_meds(tmp_path / "a.fits")
    batch = read_all(path, cutout=1)
    assert batch.pixels.shapes.tolist() == [[8, 8], [0, 0], [0, 0]]
    assert (batch.pixels[0][1, 2], masked(batch.pixels[0]), batch.objects.x[0]) == (74, [0], 3.3)
    assert psfs_of(path, cutout=1).images.pixels[0].shape == (5, 5)
    with pytest.raises(InputError, match="no object with a cutout 2"):
        read_all(path, cutout=2)


def test_mask_bits_and_neighbours_can_be_chosen(tmp_path):
    assert masked(read_all(des_meds(tmp_path / "a.fits"), mask_bits=6, mask_neighbours=False).pixels[0]) == [
        1
    ]


def test_tile_compression_changes_nothing(tmp_path):
    plain, packed = (des_meds(tmp_path / name, name == "b.fits.fz") for name in ("a.fits", "b.fits.fz"))
    assert per_object(read_all(packed), psfs_of(packed)) == per_object(read_all(plain), psfs_of(plain))


def test_cutouts_of_different_images_cannot_share_a_psfex_model(tmp_path):
    psf = write(tmp_path / "a.psf", psfex_hdu())
    assert psfs_of(des_meds(tmp_path / "a.fits"), psf).index.tolist() == [0, -1, 2]
    with pytest.raises(InputError, match="does not say where"):
        psfs_of(des_meds(tmp_path / "a.fits", file_id=[[0, 1], [0, 0], [2, 0]]), psf)


@pytest.mark.parametrize(
    ("sides", "message"), [([8, 8, 11], "does not hold all"), ([8, 8, 10**9], "above the limit")]
)
def test_a_wrong_index_is_refused_at_once(tmp_path, sides, message):
    with pytest.raises(InputError, match=message):
        read_all(des_meds(tmp_path / "a.fits", box_size=sides))


@pytest.mark.parametrize("cutout", [0, 1])
def test_what_galsim_writes(tmp_path, cutout):
    """Its PSF sizes are wrong, its segments all 1, and its weights, positions and centres placeholders."""
    wcs, random = galsim.JacobianWCS(0.02, 0.26, 0.25, -0.01), np.random.default_rng(0)
    objects = []
    for number, (side, psf_side) in enumerate([(48, 32), (32, 64), (64, 48)]):
        images, psfs = (
            [galsim.ImageF(random.normal(0, 9, (n, n)), wcs=wcs) for _ in "ab"] for n in (side, psf_side)
        )
        given = {"wcs": [wcs, wcs]} if number == 1 else {}
        objects.append(galsim.des.MultiExposureObject(images, psf=psfs, id=number, **given))
    path = tmp_path / "a.fits"
    galsim.des.WriteMEDS(objects, str(path))
    batch, psfs = read_all(path, cutout=cutout), psfs_of(path, cutout=cutout)
    for row, written in enumerate(objects):
        assert_array_equal(batch.pixels[row], written.images[cutout].array)
        assert_array_equal(psfs.images.pixels[psfs.index[row]], written.psf[cutout].array)
        assert_allclose(batch.objects.jacobian[row], wcs.getMatrix())
    assert_array_equal(batch.objects.x, [23.5, np.nan, 31.5])
    assert np.isnan(batch.objects.ra).all() and batch.weights is None
    assert "GalSim's default of 1" in notes_of(path)
