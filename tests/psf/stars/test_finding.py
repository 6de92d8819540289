import numpy as np
import pytest

from shapedecon.psf.stars.finding import SOURCE, choose_stars, neighbour_mask
from tests.measurement.detection.helpers import DISC, noise, scene, star


def sources(rng, stars, galaxies, variation=0.0):
    """The stars come first. The PSF's size and shape vary over the image by `variation`."""
    table = np.zeros(stars + galaxies, SOURCE)
    table["x"], table["y"] = rng.uniform(0, 4000, (2, len(table)))
    table["snr"] = 25 / rng.uniform(0.02, 1, len(table))
    across = table["x"] / 2000 - 1
    radii = rng.lognormal(0.3, 0.4, galaxies) * (table["snr"][stars:] / 25) ** 0.25
    added = np.concatenate([np.zeros(stars), radii**2])
    squared = (1.9 * (1 + variation * (across + (table["y"] / 2000 - 1) ** 2 / 2))) ** 2 + added
    table["size"] = np.sqrt(squared) * (1 + rng.normal(size=len(table)) / table["snr"])
    for name in ("e1", "e2"):
        shapes = rng.normal(0, 0.4, len(table)) * added / squared
        table[name] = variation * across + shapes + 2 * rng.normal(size=len(table)) / table["snr"]
    return table


@pytest.mark.parametrize(
    ("stars", "galaxies", "variation"), [(300, 2000, 0.0), (300, 2000, 0.08), (40, 150, 0.0), (200, 0, 0.05)]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_locus_is_found_and_hot_pixels_are_not_on_it(seed, stars, galaxies, variation):
    table = sources(np.random.default_rng(seed), stars, galaxies, variation)
    hot = table[:20].copy()
    hot["x"], hot["size"] = -1, 0.45
    chosen = choose_stars(np.concatenate([table, hot]))
    is_star = np.isin(chosen["x"], table["x"][:stars])
    assert is_star.sum() > 0.2 * stars and is_star.mean() > 0.8
    assert is_star[chosen["snr"] > 100].mean() > 0.9


@pytest.mark.parametrize("galaxies", [5, 40, 300, 5000])
def test_galaxies_alone_are_never_taken_for_stars(galaxies):
    assert [len(choose_stars(sources(np.random.default_rng(seed), 0, galaxies))) for seed in range(10)] == [
        0
    ] * 10


def test_neighbours_are_masked_and_the_star_is_not():
    image = scene([(star(1e5), 24.2, 23.9), (DISC * 150, 40, 30)], 49) + noise((49, 49))
    mask = neighbour_mask(image, 24.2, 23.9, 1.9, 1.0)
    assert mask[27:34, 37:44].all() and not mask[16:33, 16:31].any()
