import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from shapedecon import mean_shear
from shapedecon.errors import InputError
from tests.analysis.shear.helpers import placed

COUNT = 90


@pytest.fixture
def rows():
    """Across RA = 0, with a shear that tells each row's redshift bin."""
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-0.5, 0.5, COUNT) % 360, rng.uniform(70, 70.2, COUNT)
    return placed(ra, dec, 0.01 * (np.arange(COUNT) % 3) + 0j)


def write(path, rows, **columns):
    """Shuffled, and without the last nine objects."""
    order = np.random.default_rng(1).permutation(COUNT - 9)
    Table({"zbin": rows["ID"] % 3, **columns})[order].write(path)
    return path


def assert_bins(result):
    *bins, other = result.groups
    assert [(group.label, group.estimates.rows) for group in result.groups] == [
        *((n, 27) for n in "012"),
        ("other", 9),
    ]
    assert [group.estimates.calibrated.g1 for group in bins] == pytest.approx([0, 0.01, 0.02])
    assert other.estimates.calibrated.g1 == pytest.approx(0.01)
    assert "ZBIN is not known" in result.warnings[0] and "9 of 90" in result.warnings[1]


@pytest.mark.parametrize("suffix", ["fits", "csv", "ecsv"])
def test_a_table_is_joined_by_id(rows, tmp_path, suffix):
    rows["ID"] += 3 * 2**60
    assert_bins(mean_shear(rows, by="ZBIN", join=write(tmp_path / f"z.{suffix}", rows, object_id=rows["ID"])))


def test_ids_match_between_text_and_numbers(rows, tmp_path):
    as_text = rows.astype([(name, "U4" if name == "ID" else rows.dtype[name]) for name in rows.dtype.names])
    assert_bins(mean_shear(as_text, by="ZBIN", join=write(tmp_path / "a.csv", rows, id=rows["ID"])))
    assert_bins(mean_shear(rows, by="ZBIN", join=write(tmp_path / "b.fits", rows, id=as_text["ID"])))


def test_a_table_is_joined_by_position_within_the_radius(rows, tmp_path):
    moved = SkyCoord(rows["RA"], rows["DEC"], unit="deg").directional_offset_by(
        1 * units.rad, 0.9 * units.arcsec
    )
    path = write(tmp_path / "z.fits", rows, RA=moved.ra.rad * units.rad, DEC=moved.dec.deg)
    assert_bins(mean_shear(rows, by="ZBIN", join=path))
    with pytest.raises(InputError, match=r"no object within 0\.8 arcseconds"):
        mean_shear(rows, by="ZBIN", join=path, match_radius=0.8)


def test_ids_that_name_other_objects_are_noticed(rows, tmp_path):
    path = write(tmp_path / "z.csv", rows, NUMBER=rows["ID"] + 1, RA=rows["RA"], DEC=rows["DEC"])
    with pytest.raises(InputError, match="name other objects"):
        mean_shear(rows, by="ZBIN", join=path)
    assert_bins(mean_shear(rows, by="ZBIN", join=path, match_radius=1))
    twice = mean_shear(np.concatenate([rows, rows]), by="ZBIN", join=path, match_radius=1)
    assert "81 rows of the joined table each match several objects" in twice.warnings[2]


def test_a_name_that_both_tables_have_must_be_told_apart(rows, tmp_path):
    path = write(tmp_path / "z.csv", rows, ID=rows["ID"], BIN=rows["ID"] % 3)
    with pytest.raises(InputError, match=r"CATALOG\.BIN or JOIN\.BIN"):
        mean_shear(rows, by="BIN", join=path)
    counts = [
        mean_shear(rows, cuts=f"{table}.bin == 0", join=path).overall.rows for table in ("join", "catalog")
    ]
    assert counts == [27, COUNT]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ID,Z\n1,0.5\n1,0.7\n", "has the ID 1 in 2 rows"),
        ("ID,Z\n1000,0.5\n", "shares no ID"),
        ("NAME,Z\n1,0.5\n", "has no ID, and no RA and DEC"),
        ("ID,Z\n1,high\n2,0.3\n", "'high' in Z, which is no number"),
        ("ID,Z\n", "has no rows"),
    ],
)
def test_a_table_that_cannot_be_joined_is_named(rows, tmp_path, text, words):
    (tmp_path / "z.csv").write_text(text)
    with pytest.raises(InputError, match=rf"z\.csv.*{words}"):
        mean_shear(rows, cuts="Z > 0", join=tmp_path / "z.csv")
