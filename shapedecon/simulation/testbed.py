"""The paper's benchmark: every method on every setting, through the measurement that `run` uses."""

import itertools
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.indexing import order_of
from shapedecon.algebra.moments import moment_matrix
from shapedecon.columns import Column
from shapedecon.config.loading import config_from_dict
from shapedecon.flags import Warn
from shapedecon.measurement.measurer import Measurer
from shapedecon.measurement.scale_bound import infer_alpha_max
from shapedecon.measurement.setup import choose_setup
from shapedecon.pool import WorkerLostError, as_completed
from shapedecon.records import Floats, PsfBatch, StampBatch, Table
from shapedecon.simulation.kernels import KERNELS
from shapedecon.simulation.rings import RING_ORDER, Rings

MODERATE_NOISE, HIGH_NOISE = 1e-4, 1e-3
_NEAR = 0.25


class Variant(NamedTuple):
    title: str
    method: str
    criterion: str = "convolved"
    bound_from: str | None = None  # the variant from whose scales alpha_max is inferred, as in a run's bin
    true_bound: float = np.inf  # alpha_max over the true alpha, which a real run cannot know


VARIANTS = {
    "full": Variant("Full", "full"),
    "signific": Variant("Signific", "signific"),
    "same": Variant("Same", "same"),
    "constscale": Variant("ConstScale", "constscale"),
    "nmax2": Variant("Nmax2", "nmax2"),
    "full-bounded": Variant("Full, bounded", "full", bound_from="full"),
    "full-tight": Variant("Full, bound 1.2 × truth", "full", true_bound=1.2),
    "deconvolved": Variant("Full, deconvolved", "full", "deconvolved"),
    "deconvolved-bounded": Variant("Full, deconvolved, bounded", "full", "deconvolved", "deconvolved"),
}


class Preset(NamedTuple):
    alphas: tuple[float, ...]
    betas: tuple[float, ...]
    realisations: dict[float, int]  # for each noise level


PRESETS = {
    "quick": Preset((2.0, 3.0, 4.0), (1.5, 3.0, 4.5, 6.0), {MODERATE_NOISE: 25, HIGH_NOISE: 100}),
    "full": Preset(
        tuple(n / 2 for n in range(3, 9)),
        tuple(n / 2 for n in range(3, 13)),
        {MODERATE_NOISE: 100, HIGH_NOISE: 1000},
    ),
}

_SHEAR_STATISTICS = {
    "MEAN": "mean over the realisations",
    "STD": "standard deviation",
    "MEDIAN": "median",
    "SPREAD": "half the width of the central 68%",
    "SUMMED": "shear of the summed moments",
}
COLUMNS = (
    Column("VARIANT", "U20", "method, scale criterion and bound"),
    Column("KERNEL", "U8", "PSF, with its order"),
    Column("NOISE", "f8", "pixel rms; the galaxy has unit flux"),
    Column("ALPHA", "f8", "true scale of the galaxy"),
    Column("BETA", "f8", "scale of the PSF"),
    Column("PEAK_SNR", "f8", "brightest noise-free pixel over the noise"),
    Column("ALPHA_MAX", "f8", "upper bound on the scale"),
    Column("COUNT", "i4", "realisations"),
    Column("MEASURED", "i4", "those with coefficients; the statistics use all"),
    Column("USABLE", "i4", "those with FLAGS = 0"),
    *(
        Column(f"G{n}_{name}", "f8", f"chi{n} / 2: {words}")
        for n in (1, 2)
        for name, words in _SHEAR_STATISTICS.items()
    ),
    Column("ALPHA_MEAN", "f8", "mean recovered scale"),
    Column("ALPHA_STD", "f8", "its standard deviation"),
    Column("AT_MIN", "f8", "share of scales at the lower bound"),
    Column("NEAR", "f8", f"share of scales within {_NEAR:.0%} of the truth"),
    Column("G1_NEAR", "f8", "median chi1 / 2 of those"),
    Column("NMAX_H", "f8", "mean order of the decomposition"),
    Column("RS", "f8", "distance of the mean coefficients from the truth"),
    Column("RS_MEDIAN", "f8", "the same for the median coefficients"),
)
_ROW = np.dtype([(column.name, column.dtype) for column in COLUMNS])


def run_testbed(preset: Preset, seed: int, workers: int, progress: Callable[[int, int], None]) -> Table:
    """One row for each setting and variant."""
    settings = _settings(preset, seed)
    # Workers inherit what this compiles and fits.
    for kernel in KERNELS:
        run_setting(Rings(2, kernel=kernel), ("full", "deconvolved"))
    # Cheap and dear settings are mixed, so that the progress so far predicts the time left.
    turns = np.random.default_rng(0).permutation(len(settings)).tolist()
    tables: dict[int, Table] = {}
    with closing(as_completed(run_setting, [settings[index] for index in turns], workers)) as outcomes:
        for index, table in outcomes:
            if isinstance(table, WorkerLostError):
                raise table
            tables[turns[index]] = table
            progress(len(tables), len(settings))
    return np.concatenate([tables[index] for index in range(len(settings))])


def _settings(preset: Preset, seed: int) -> list[Rings]:
    """Each setting has its own noise; all variants see the same stamps."""
    grid = list(itertools.product(preset.realisations.items(), KERNELS, preset.alphas, preset.betas))
    return [
        Rings(count, noise=noise, alpha=alpha, beta=beta, kernel=kernel, seed=seed * len(grid) + index)
        for index, ((noise, count), kernel, alpha, beta) in enumerate(grid)
    ]


def run_setting(rings: Rings, variants: tuple[str, ...] = tuple(VARIANTS)) -> Table:
    """One row for each variant. A bounded variant must follow the one that its bound comes from."""
    models = rings.psf_models()
    batches = [(stamps, PsfBatch(np.zeros(len(stamps), np.int64), models)) for stamps in rings.batches()]
    table = np.zeros(len(variants), _ROW)
    usable_alphas: dict[str, Floats] = {}
    for row, name in zip(table, variants, strict=True):
        variant = VARIANTS[name]
        alpha_max = variant.true_bound * rings.alpha
        if variant.bound_from:
            alpha_max = infer_alpha_max(usable_alphas[variant.bound_from])
        fits = _measure(batches, variant, alpha_max, max(RING_ORDER, rings.psf.order))
        usable_alphas[name] = fits["ALPHA"][fits["FLAGS"] == 0]
        values = {
            "VARIANT": name,
            "KERNEL": rings.kernel,
            "NOISE": rings.noise,
            "ALPHA": rings.alpha,
            "BETA": rings.beta,
            "PEAK_SNR": rings.image.max() / rings.noise,
            "ALPHA_MAX": alpha_max,
            **_statistics(fits, rings),
        }
        for column in COLUMNS:
            row[column.name] = values.get(column.name, np.nan)
    return table


def _measure(batches: list[tuple[StampBatch, PsfBatch]], variant: Variant, bound: float, width: int) -> Table:
    keys = {"method": variant.method, "scale": {"criterion": variant.criterion}}
    config = config_from_dict(keys | {"calibration": {"enabled": False}}, "the testbed")
    measurer = Measurer(config, choose_setup(batches[:1], config, None))
    parts = []
    for stamps, psfs in batches:
        orders, bounds = np.full(len(stamps), RING_ORDER), np.full(len(stamps), bound)
        parts.append(measurer.measure(stamps, psfs, orders, bounds, width_order=width, calibrate=False))
    return np.concatenate(parts)


def _statistics(fits: Table, rings: Rings) -> dict[str, float]:
    # Fits with a negative size or flux are flagged, but leaving them out would select on the noise.
    measured = fits[np.isfinite(fits["COEFFS"]).all(axis=1) & np.isfinite(fits["Q11"])]
    values: dict[str, float] = {
        "COUNT": len(fits),
        "MEASURED": len(measured),
        "USABLE": int(np.sum(fits["FLAGS"] == 0)),
    }
    if len(measured) < 2:
        return values
    order = order_of(measured["COEFFS"].shape[1])
    xx, xy, yy = moment_matrix(order, 1.0)[3:] @ (measured["ALPHA"] ** 3 @ measured["COEFFS"])
    size = measured["Q11"] + measured["Q22"]
    components = {
        "G1": ((measured["Q11"] - measured["Q22"]) / (2 * size), (xx - yy) / (2 * (xx + yy))),
        "G2": (measured["Q12"] / size, xy / (xx + yy)),
    }
    for component, (shears, summed) in components.items():
        low, median, high = np.quantile(shears, (0.1587, 0.5, 0.8413))
        results = (shears.mean(), shears.std(ddof=1), median, (high - low) / 2, summed)
        values |= {f"{component}_{name}": r for name, r in zip(_SHEAR_STATISTICS, results, strict=True)}
    near = np.abs(measured["ALPHA"] / rings.alpha - 1) < _NEAR
    differences = measured["COEFFS"] - rings.galaxy.with_order(order).coeffs
    return values | {
        "AT_MIN": np.mean(measured["WARNINGS"] & Warn.SCALE_AT_MIN > 0),
        "NEAR": near.mean(),
        "G1_NEAR": np.median(components["G1"][0][near]) if near.any() else np.nan,
        "ALPHA_MEAN": measured["ALPHA"].mean(),
        "ALPHA_STD": measured["ALPHA"].std(ddof=1),
        "NMAX_H": measured["NMAX_H"].mean(),
        "RS": float(np.linalg.norm(differences.mean(axis=0))),
        "RS_MEDIAN": float(np.linalg.norm(np.median(differences, axis=0))),
    }


def select(table: Table, **values: str | float) -> Table:
    """The rows whose columns, named in lower case, hold these values."""
    return table[np.all([table[name.upper()] == value for name, value in values.items()], axis=0)]


def average(rows: Table, column: str) -> tuple[float, float]:
    """The mean over settings and its standard error, as in the paper. `ALPHA_RATIO` is mean / true."""
    values = rows["ALPHA_MEAN"] / rows["ALPHA"] if column == "ALPHA_RATIO" else rows[column]
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))
