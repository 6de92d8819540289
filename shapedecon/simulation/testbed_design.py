"""What the testbed runs: its noise levels, its variants of the measurement, and its presets."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from shapedecon.simulation.kernels import KERNELS
from shapedecon.simulation.rings import Rings

MODERATE_NOISE, HIGH_NOISE = 1e-4, 1e-3
STATED_SNR = (45.0, 90.0, 220.0)  # the paper's least, median and greatest peak S/N at moderate noise


class Level(NamedTuple):
    """The paper states both a noise and a peak S/N, and they do not agree. So each is a level."""

    title: str
    noise: float
    stated_snr: bool = False  # the noise is then only nominal


LEVELS = {
    "moderate": Level("noise 0.0001", MODERATE_NOISE),
    "high": Level("noise 0.001", HIGH_NOISE),
    "moderate-snr": Level("peak S/N 45 to 220", MODERATE_NOISE, stated_snr=True),
    "high-snr": Level("peak S/N 4.5 to 22", HIGH_NOISE, stated_snr=True),
}
_STATED_NOISE = ("moderate", "high")


class Variant(NamedTuple):
    title: str
    method: str
    criterion: str = "convolved"
    search: str = "global"
    levels: tuple[str, ...] = tuple(LEVELS)  # those at which it answers a question
    bound_from: str | None = None  # the variant from whose scales alpha_max is inferred, as in a run's bin
    true_bound: float = np.inf  # alpha_max over the true alpha, which a real run cannot know
    stamp_bound: bool = False  # the upper bound that the local search takes from the stamp
    widening: float = 1.0  # of the stamp


_FAILING, _MODERATE = ("moderate", "high", "moderate-snr"), ("moderate", "moderate-snr")
VARIANTS = {
    "full": Variant("Full", "full"),
    "signific": Variant("Signific", "signific"),
    "same": Variant("Same", "same"),
    "constscale": Variant("ConstScale", "constscale", levels=_FAILING),
    "nmax2": Variant("Nmax2", "nmax2", levels=_FAILING),
    "full-bounded": Variant("Full, bounded", "full", levels=_STATED_NOISE, bound_from="full"),
    "full-tight": Variant("Full, bound 1.2 × truth", "full", levels=_STATED_NOISE, true_bound=1.2),
    "deconvolved": Variant("Full, deconvolved", "full", "deconvolved"),
    "deconvolved-bounded": Variant(
        "Full, deconvolved, bounded", "full", "deconvolved", levels=_STATED_NOISE, bound_from="deconvolved"
    ),
    "full-local": Variant("Full, local", "full", search="local"),
    "signific-local": Variant("Signific, local", "signific", search="local"),
    "same-local": Variant("Same, local", "same", search="local"),
    "constscale-local": Variant("ConstScale, local", "constscale", search="local", levels=_MODERATE),
    "nmax2-local": Variant("Nmax2, local", "nmax2", search="local", levels=_MODERATE),
    "deconvolved-local": Variant("Full, deconvolved, local", "full", "deconvolved", "local", _STATED_NOISE),
    # The local search brings its own range, which depends on the stamp. These two tell what that does.
    "full-stamp": Variant("Full, bound from the stamp", "full", levels=_STATED_NOISE, stamp_bound=True),
    "full-local-wide": Variant(
        "Full, local, stamp × 1.5", "full", search="local", levels=_STATED_NOISE, widening=1.5
    ),
}


class Preset(NamedTuple):
    alphas: tuple[float, ...]
    betas: tuple[float, ...]
    realisations: dict[float, int]  # for each nominal noise


PRESETS = {
    "quick": Preset((2.0, 3.0, 4.0), (1.5, 3.5, 6.0), {MODERATE_NOISE: 10, HIGH_NOISE: 25}),
    "full": Preset(
        tuple(n / 2 for n in range(3, 9)),
        tuple(n / 2 for n in range(3, 13)),
        {MODERATE_NOISE: 40, HIGH_NOISE: 150},
    ),
}


class Setting(NamedTuple):
    """One galaxy and PSF at one level. Its variants all see the same stamps, unless they widen them."""

    level: str
    rings: Rings
    variants: tuple[str, ...]


def settings_of(preset: Preset, seed: int) -> list[Setting]:
    """Each setting has its own draws of noise."""
    grid = list(itertools.product(LEVELS, KERNELS, preset.alphas, preset.betas))
    settings = []
    for index, (level, kernel, alpha, beta) in enumerate(grid):
        rings = Rings(
            preset.realisations[LEVELS[level].noise],
            noise=noise_at(level, kernel, alpha, beta),
            alpha=alpha,
            beta=beta,
            kernel=kernel,
            seed=seed * len(grid) + index,
        )
        settings.append(Setting(level, rings, tuple(n for n, v in VARIANTS.items() if level in v.levels)))
    return settings


def noise_at(level: str, kernel: str, alpha: float, beta: float) -> float:
    """The pixel rms of one setting.

    For the stated S/N, the least, median and greatest peak of the paper's whole grid get its three figures,
    with power laws between. No single rms does that: our peaks span a factor of 10, and the paper's one of 5.
    """
    if not LEVELS[level].stated_snr:
        return LEVELS[level].noise
    peak = _peak(kernel, alpha, beta)
    snr = np.exp(np.interp(np.log(peak), np.log(_least_median_greatest_peak()), np.log(STATED_SNR)))
    return float(peak / snr * LEVELS[level].noise / MODERATE_NOISE)


@cache
def _least_median_greatest_peak() -> tuple[float, ...]:
    grid = itertools.product(KERNELS, PRESETS["full"].alphas, PRESETS["full"].betas)
    return tuple(np.quantile([_peak(*point) for point in grid], (0.0, 0.5, 1.0)))


@cache
def _peak(kernel: str, alpha: float, beta: float) -> float:
    return float(Rings(alpha=alpha, beta=beta, kernel=kernel).image.max())
