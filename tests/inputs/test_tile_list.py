import pytest

from shapedecon.config.loading import load_config
from shapedecon.config.tile import Tile
from shapedecon.errors import InputError
from shapedecon.inputs.tile_list import read_tile_list
from shapedecon.survey.tiles import as_tiles

LIST = """\
# tile  PSF
a.fits\ta.psf   # a remark

'b c.fits' "/psf/é#1.fits" catalog=b.cat weight='{dir}/w 1.fits[1]' weight_type=rms noise=1e-3
d#2.fits input.columns.mag=MAG_AUTO
e.fits {stem}.psf
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_pairs_tiles_with_psfs_and_companions(tmp_path, encoding):
    path = tmp_path / "tiles.txt"
    path.write_text(LIST, encoding, newline="\r\n")
    own = {"catalog": f"{tmp_path}/b.cat", "weight": "{dir}/w 1.fits[1]", "weight_type": "rms", "noise": 1e-3}
    assert read_tile_list(path, "/common.fits") == [
        Tile(f"{tmp_path}/a.fits", f"{tmp_path}/a.psf"),
        Tile(f"{tmp_path}/b c.fits", "/psf/é#1.fits", own),
        Tile(f"{tmp_path}/d#2.fits", "/common.fits", {"columns.mag": "MAG_AUTO"}),
        Tile(f"{tmp_path}/e.fits", f"{tmp_path}/e.psf"),
    ]


def test_a_pattern_may_start_from_the_tiles_folder(tmp_path):
    (tmp_path / "list").write_text("sub/a.fits {dir}/{stem}.psf")
    assert read_tile_list(tmp_path / "list")[0].psf == f"{tmp_path}/sub/a.psf"


def test_a_tiles_settings_join_the_configuration():
    config = load_config(None, ["input.columns.id=NAME", "input.noise=2", "input.background=5", "seed=3"])
    own = Tile("/a", None, {"columns.mag": "M", "noise": 4.0}).configured(config)
    assert (own.input.columns.id, own.input.columns.mag) == ("NAME", "M")
    assert (own.input.noise, own.input.background, own.seed) == (4, 5, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "lists no files"),
        ("a b\nmy tile.fits psf.fits", "line 2: names 3 files"),
        ("a 'b", "line 1: no closing quotation"),
        ("a b seed=1", "`seed` cannot be set for one tile"),
        ("a b noise=loud", "`noise` cannot be 'loud'"),
        ("a b noise=1 noise=2", "sets a key twice"),
        ("a b\n./a c", "is given twice"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InputError, match=message):
        as_tiles(read_tile_list(tmp_path / "list"), None)
