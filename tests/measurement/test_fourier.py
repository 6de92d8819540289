"""The folded transform against the sum that defines it."""

import numpy as np
import pytest

from shapedecon.measurement.fourier import HALF_BOX, IMAG, REAL, STEP, transform
from shapedecon.measurement.frame import Frame


@pytest.mark.parametrize("seed", range(24))
def test_the_transform_equals_a_direct_sum_over_its_box(seed):
    rng = np.random.default_rng(seed)
    image, nodes, scale = (
        rng.normal(size=rng.integers(1, 50, 2)),
        int(rng.integers(4, 21)),
        rng.uniform(0.5, 4),
    )
    y, x = rng.uniform(-0.2, 1.2, 2) * image.shape
    frame = Frame(rng.uniform(0.8, 1.25), rng.uniform(-0.3, 0.3) * (seed % 2), 1.0, 0.0, 1.0)
    dy, dx = np.indices(image.shape) - np.reshape([y, x], (2, 1, 1))
    inside = np.maximum(np.abs(dx) * frame.stretch, np.abs(dy) / frame.stretch) <= HALF_BOX * scale
    u, v = (frame.stretch * dx + frame.skew * dy)[inside], (dy / frame.stretch)[inside]
    k = STEP / scale * (np.arange(-nodes, nodes) + 0.5)
    expected = (np.exp(-1j * np.outer(k, v)) * image[inside]) @ np.exp(-1j * np.outer(u, k[nodes:]))
    spectrum = transform(image, x, y, scale, frame, nodes)
    assert spectrum[REAL] + 1j * spectrum[IMAG] == pytest.approx(expected, abs=1e-11)
