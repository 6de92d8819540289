import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

from shapedecon.cli import main
from tests.inputs import samples
from tests.inputs.stamps import test_layouts


def inspect(*arguments):
    result = CliRunner().invoke(main, ["inspect", *map(str, arguments)], catch_exceptions=False)
    return result.exit_code, " ".join(result.output.split())


def text(content):
    return lambda path: path.write_text(content) and path


@pytest.mark.parametrize(
    ("make", "phrases"),
    [
        (samples.native, ["native stamps", "objects 5", "14 x 12 pixels", "MAG 20 to 24", "give --psf"]),
        (samples.des_meds, ["MEDS", "frame sky", "1 of 3 sampled objects have none", "have no cutout 0"]),
        (samples.ldac, ["VIGNET", "mag = MAG_AUTO", "1 missing", "arcsec a pixel 0.18"]),
        (lambda path: samples.real_galaxies(path.parent), ["RealGalaxyCatalog", "noise 3 to 4"]),
        (samples.native_psf, ["native shapelet PSF", "order 2, beta 1.5"]),
        (samples.fitpsf, ["fitpsf", "x from 1 to 99"]),
        (lambda path: samples.write(path, samples.psfex_hdu()), ["PSFEx", "3 terms"]),
        (lambda path: samples.image_file(path, samples.blob((21, 21))), ["use as INPUT", "use as --psf"]),
        (lambda path: samples.image_file(path, np.zeros((9, 2000), "u1")), ["input.catalog", "2000 x 9"]),
        (lambda path: samples.image_file(path, None, **samples.TAN), ["input.wcs", "TAN"]),
        (lambda path: samples.native(path, ID=[1, 1, 2, 3, 4]), ["1 IDs are duplicates"]),
        (text(samples.sextractor_text()), ["SExtractor text", "x = X_IMAGE", "objects 3"]),
        (text("id;mag\n1;2,5\n"), ["use as input.magnitudes", "MAG 2.5"]),
        (text("order:\n  max: 6\n"), ["a configuration", "order.max 6"]),
    ],
)
def test_each_kind_is_recognised_from_its_content(tmp_path, make, phrases):
    status, output = inspect(make(tmp_path / "file"))
    assert status == 0
    assert [phrase for phrase in phrases if phrase not in output] == []


def test_it_takes_the_options_of_run(tmp_path):
    image, psf = samples.field(tmp_path), samples.native_psf(tmp_path / "psf.fits", [1.0, 2.0])
    assert "48 to 64 pixels" in inspect(image, "--set", "input.catalog={stem}.cat")[1]
    status, output = inspect(image, "--set", "input.catalog={stem}.cat", "--psf", psf)
    assert status == 1 and "holds 2 PSFs" in output


def test_a_failed_checksum_and_control_characters(tmp_path):
    path = tmp_path / "a.fits"
    fits.PrimaryHDU(samples.blob((21, 21)), fits.Header({"ID": "a~[2J"})).writeto(path, checksum=True)
    path.write_bytes(path.read_bytes().replace(b"a~[2J", b"a\x1b[2J"))
    output = inspect(path)[1]
    assert "fails its checksum" in output and "a?[2J" in output


@pytest.mark.parametrize("content", [b"", b"\0\1\0\0", b"dear diary\n", b"SIMPLE  = T", b"a,b\n1,2\n"])
def test_anything_else_gets_one_message(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    status, output = inspect(tmp_path / "file")
    assert status == 1 and output.count("error:") == 1 and str(tmp_path / "file") in output


def test_our_plans_and_catalogues(tmp_path):
    stamps = samples.native(tmp_path / "a.fits", samples.cube(5, (32, 32)))
    psf = samples.image_file(tmp_path / "psf.fits", samples.blob((31, 31), sigma=1.3))
    for command, kind in (("tune", "a shapedecon plan"), ("run", "a shapedecon catalogue")):
        options = ["--psf", psf, "--output", tmp_path / command, "--set", "order.fixed=2", "--workers", 1]
        assert CliRunner().invoke(main, [command, *map(str, (stamps, *options))]).exit_code == 0
        output = inspect(tmp_path / command)[1]
        assert kind in output and "objects 5" in output and "order.fixed 2" in output


def test_survey_layouts_are_described(tmp_path):
    status, output = inspect(test_layouts.bands(tmp_path / "bands.fits"))
    assert status == 0 and "input.band=VIS" in output and "HDU NIR_Y_RMS" in output
    status, output = inspect(test_layouts.rubin(tmp_path / "rubin.fits", "EXTTYPE"))
    assert status == 0 and "layout HSC or Rubin" in output and "HDU MASK: BAD, SAT, NO_DATA" in output
