from dataclasses import astuple

import numpy as np
import pytest

from shapedecon.analysis.shear.cuts import Quantity, Term
from shapedecon.analysis.shear.mean import mean_shear
from shapedecon.analysis.shear.quantiles import ShearHistogram
from shapedecon.analysis.shear.splits import Split
from shapedecon.errors import InputError
from tests.analysis.shear.helpers import blank

SHEAR = 0.03 - 0.02j
RESPONSE = np.array([[0.5, 0.1], [-0.05, 0.4]])


def galaxies(count, seed=0, twins=False, noise=0.01):
    """Rows whose distortions follow the exact law of lensing, and whose e is linear in the shear."""
    rng = np.random.default_rng(seed)
    source = np.minimum(rng.rayleigh(0.35, count), 0.95) * np.exp(2j * np.pi * rng.random(count))
    if twins:
        source[1::2] = -source[::2]
    lensed = (source + 2 * SHEAR + SHEAR**2 * source.conj()) / (
        1 + abs(SHEAR) ** 2 + 2 * (SHEAR * source.conj()).real
    )
    rows = blank(count)
    rows["MAG"] = rng.uniform(20, 25, count)
    rows["G1"], rows["G2"] = rng.normal([lensed.real / 2, lensed.imag / 2], noise)
    rows["G1_ERR"] = rows["G2_ERR"] = noise
    rows["CAL_R11"], rows["CAL_R12"], rows["CAL_R21"], rows["CAL_R22"] = rng.normal(
        RESPONSE.reshape(4, 1), 0.2, (4, count)
    )
    shift = RESPONSE @ (SHEAR.real, SHEAR.imag)
    rows["CAL_E1"], rows["CAL_E2"] = rng.normal(
        [0.3 * source.real + shift[0], 0.3 * source.imag + shift[1]], noise
    )
    return rows


def test_the_calibrated_shear_is_the_inverse_response_times_e_over_rows_with_no_cal_flag():
    rows = galaxies(1000)
    rows["FLAGS"][::3] = 64
    rows["CAL_FLAGS"][::7], rows["CAL_E1"][::7] = 4, np.nan
    kept = rows[rows["CAL_FLAGS"] == 0]
    response = [[kept[f"CAL_R{i}{j}"].sum() for j in (1, 2)] for i in (1, 2)]
    estimate = mean_shear(rows).overall.calibrated
    assert (estimate.g1, estimate.g2) == pytest.approx(
        np.linalg.solve(response, [kept["CAL_E1"].sum(), kept["CAL_E2"].sum()])
    )
    assert (estimate.count, estimate.response) == (
        len(kept),
        pytest.approx(np.trace(response) / 2 / len(kept)),
    )


@pytest.mark.parametrize("noise", [1e-3, 0.15])
def test_the_responsivity_undoes_intrinsic_shapes_and_ignores_the_noise(noise):
    rows = galaxies(400_000, twins=True, noise=noise)
    estimate = mean_shear(rows, block=2).overall.quadrupole
    assert estimate.response == pytest.approx(1 - 0.35**2, abs=0.005)
    assert estimate.g1 == pytest.approx(SHEAR.real, abs=1e-4 + 3 * estimate.g1_err)
    assert rows["G1"].mean() < 0.9 * SHEAR.real


def test_the_median_needs_no_responsivity():
    estimate = mean_shear(galaxies(400_000, twins=True, noise=1e-3), block=2).overall.median
    assert (estimate.g1, estimate.g2) == pytest.approx((SHEAR.real, SHEAR.imag), rel=0.015)


def test_outliers_move_neither_the_median_nor_the_weighted_mean():
    rows = galaxies(20_000)
    clean = mean_shear(rows).overall
    rows["G1"][:5], rows["G1_ERR"][:5] = 1e4, 1e8
    spoilt = mean_shear(rows).overall
    assert spoilt.median.g1 == pytest.approx(clean.median.g1, abs=2e-4)
    assert spoilt.quadrupole.g1 == pytest.approx(clean.quadrupole.g1, abs=2e-4)


@pytest.mark.parametrize(("count", "twins"), [(100, False), (3000, False), (3000, True)])
def test_errors_match_the_scatter_between_catalogues(count, twins):
    results = [mean_shear(galaxies(count, seed, twins), block=1 + twins).overall for seed in range(120)]
    for name in ("calibrated", "quadrupole", "median"):
        table = np.array([astuple(getattr(result, name))[:4] for result in results])
        assert np.sqrt(np.mean(table[:, 2:] ** 2) / table[:, :2].var(axis=0).mean()) == pytest.approx(
            1, abs=0.15
        ), name


def test_a_period_in_the_rows_does_not_inflate_the_errors():
    rows = galaxies(100_000)
    rows["CAL_E1"] = np.resize([0.2, -0.2], len(rows))
    assert mean_shear(rows).overall.calibrated.g1_err == pytest.approx(
        0.2 / 0.5 / np.sqrt(len(rows)), rel=0.25
    )


def test_too_few_rows_give_no_error_and_none_give_no_estimate():
    rows = galaxies(100)
    few = mean_shear(rows[:2])
    assert np.isnan(
        [few.overall.calibrated.g1_err, few.overall.median.g1_err, few.overall.quadrupole.g2_err]
    ).all()
    assert "Do not use" in few.warnings[0]
    rows["FLAGS"] = rows["CAL_FLAGS"] = 1
    assert astuple(mean_shear(rows).overall) == (100, None, None, None)
    assert astuple(mean_shear(rows[:0], by="MAG").overall) == (0, None, None, None)


def test_a_response_that_rests_on_one_row_gives_no_error():
    rows = galaxies(30)
    for name in ("CAL_R11", "CAL_R12", "CAL_R21", "CAL_R22"):
        rows[name][1:] *= 1e-4
    assert np.isnan(mean_shear(rows).overall.calibrated.g1_err)


@pytest.mark.parametrize("count", [1, 2, 7, 5000])
def test_histogram_quantiles_match_numpys(count):
    values, histogram = np.random.default_rng(count).normal(0.05, 0.1, count), ShearHistogram()
    histogram.add(values)
    for fraction in (0, 0.3, 0.5, 1):
        assert histogram.quantile(fraction) == pytest.approx(np.quantile(values, fraction), abs=4e-4)


def test_groups_hold_the_right_rows_and_lose_none():
    rows = galaxies(2000)
    rows["MAG"][:4] = np.nan, 24, 22, np.inf
    first, last, other = mean_shear(rows, by="mag", edges=(21, 22, 24)).groups
    assert [group.label for group in (first, last, other)] == ["21 to 22", "22 to 24", "other"]
    alone = mean_shear(rows[(rows["MAG"] >= 22) & (rows["MAG"] <= 24)]).overall
    assert (last.estimates.rows, last.estimates.median.g1) == (alone.rows, alone.median.g1)
    assert last.estimates.calibrated.g1 == pytest.approx(alone.calibrated.g1)
    assert first.estimates.rows + last.estimates.rows + other.estimates.rows == len(rows)


def test_columns_split_by_value_or_in_fifths():
    rows = galaxies(1000)
    rows["BIN"] = np.arange(1000) % 4 * 2
    assert [(g.label, g.estimates.rows) for g in mean_shear(rows, by="BIN").groups] == [
        (n, 250) for n in "0246"
    ]
    assert [group.estimates.rows for group in mean_shear(rows, by="MAG").groups] == [200] * 5
    assert [group.estimates.rows for group in mean_shear(rows, by="PSF_E1").groups] == [1000]
    with pytest.raises(InputError, match="more than 1000 values"):
        mean_shear(galaxies(1001), by="ID")


def test_fifths_of_a_long_sorted_stream_are_even():
    split = Split.from_values(
        Quantity("MAG", (Term("MAG", "f"),)), np.array_split(np.linspace(0, 1, 900_001), 110)
    )
    np.testing.assert_allclose([*split.lows, split.highs[-1]], np.linspace(0, 1, 6), atol=1e-3)
    assert split.highs[-1] == 1


@pytest.mark.parametrize("options", [{"block": 2}, {"by": "CAL_SNR", "cuts": "CAL_SIZE > 0.4"}])
def test_the_size_of_the_chunks_changes_nothing(cluster, monkeypatch, options):
    def numbers():
        result = mean_shear(cluster.path, **options)
        return [astuple(e.calibrated) for e in (result.overall, *(g.estimates for g in result.groups[:5]))]

    whole = numbers()
    monkeypatch.setattr("shapedecon.outputs.catalog.BLOCK_ROWS", 171)
    np.testing.assert_allclose(numbers(), whole, rtol=1e-9)
