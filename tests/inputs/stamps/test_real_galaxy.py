import galsim
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shapedecon.errors import InputError
from shapedecon.inputs.correlation import correlation_file
from shapedecon.inputs.stamps.opening import open_stamps
from tests.inputs.samples import configured, cube, psfs_of, read_all, real_galaxies


def test_rows_point_to_their_images(tmp_path):
    path = real_galaxies(tmp_path)
    batch = read_all(path)
    assert_array_equal(batch.pixels[0], cube(1, (15, 10))[0] - 0.5)
    assert (batch.objects.ids.tolist(), batch.objects.noise.tolist()) == ([5, 6], [4, 3])
    assert psfs_of(path).images.pixels.shapes.tolist() == [[9, 9], [11, 11]]
    (tmp_path / "galaxies.fits").unlink()
    with pytest.raises(InputError, match=r"names 'galaxies\.fits' in GAL_FILENAME"):
        read_all(path)


def test_aegis_agrees_with_galsim(real_data):
    path = real_data / "aegis/AEGIS_F814w_catalog.fits"
    reference = galsim.RealGalaxyCatalog(str(path))
    batch, psfs = read_all(path, background=0), psfs_of(path)
    for row in range(5):
        assert_array_equal(batch.pixels[row], reference.getGalImage(row).array)
        assert_array_equal(psfs.images.pixels[psfs.index[row]], reference.getPSFImage(row).array)
    assert_array_equal(batch.objects.noise, np.sqrt(reference.variance))
    with open_stamps(path, configured()) as source:
        assert correlation_file(source).name == "acs_I_unrot_sci_cf.fits" and len(source.files) == 4
