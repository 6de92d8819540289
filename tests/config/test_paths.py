from pathlib import Path

import pytest

from shapedecon.config.loading import load_config
from shapedecon.config.paths import companion, expand, split_hdu
from shapedecon.errors import InputError


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("{stem}.cat", "/data/r2_tile.017.cat"),
        ("psf.{number}.fits", "/data/psf.017.fits"),
        ("{dir}/../psf/{name}", "/data/../psf/r2_tile.017.FITS.fz"),
        ("/psf/{stem}.psf", "/psf/r2_tile.017.psf"),
        ("{other}.psf", "{other}.psf"),
    ],
)
def test_patterns(pattern, expected):
    assert expand(pattern, "/data/r2_tile.017.FITS.fz") == Path(expected)


def test_a_number_must_be_there():
    with pytest.raises(InputError, match="no number"):
        expand("psf.{number}.fits", "/data/image.fits")


def test_a_loaded_configuration_means_the_same_from_another_folder(tmp_path, monkeypatch):
    (tmp_path / "maps").mkdir()
    monkeypatch.chdir(tmp_path)
    config = load_config(overrides=["input.weight=maps/{stem}.fits[WGT]", "input.catalog=objects.cat"]).input
    monkeypatch.chdir(tmp_path / "maps")
    Path("objects.cat").touch()
    assert companion(config.weight, "/data/a.fits") == (tmp_path / "maps/a.fits", "WGT")
    assert companion(config.catalog, "/data/a.fits") == (Path("/data/objects.cat"), None)


def test_brackets_name_an_hdu_unless_the_file_has_them(tmp_path):
    path = tmp_path / "a.fits[2]"
    assert split_hdu(path) == (tmp_path / "a.fits", "2")
    path.touch()
    assert split_hdu(path) == (path, None)
