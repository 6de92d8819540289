import numpy as np
import pytest

from shapedecon.survey.planning.order_iteration import OrderIteration


def iterate(first, significant_at, ceiling=8):
    iteration = OrderIteration(first, ceiling)
    for _ in range(20):
        iteration.update(np.array(significant_at[iteration.order], int))
        if iteration.outcome:
            return iteration.order, iteration.outcome, iteration.guesses
    raise AssertionError("the iteration does not end")


@pytest.mark.parametrize(
    ("first", "significant_at", "expected"),
    [
        (2, {2: [4, 4, 2], 4: [6, 6, 2], 6: [6, 8, 0]}, (6, "converged", [2, 4, 6, 6])),
        (8, {8: [0, 0, 10], 2: [0, 0, 4]}, (2, "converged", [8, 2, 2])),
        (3, {3: [4], 4: [4]}, (4, "converged", [3, 4, 4])),
        (6, {6: [8], 8: [10]}, (8, "ceiling", [6, 8, 8])),
        (2, {2: [4], 4: [6], 6: [4]}, (4, "cycle", [2, 4, 6, 4])),
        (8, {8: [], 2: [2]}, (2, "converged", [8, 2, 2])),
        (2, {2: [4], 4: []}, (2, "cycle", [2, 4, 2])),
        (8, {8: [], 2: []}, (2, "empty", [8, 2])),
    ],
)
def test_sequences(first, significant_at, expected):
    assert iterate(first, significant_at) == expected


@pytest.mark.parametrize("seed", range(200))
def test_it_ends_at_an_order_that_was_fitted(seed):
    rng = np.random.default_rng(seed)
    ceiling = int(rng.integers(2, 13))
    significant_at = {
        order: 2 * rng.integers(0, order // 2 + 2, rng.integers(0, 4)) for order in range(2, 13)
    }
    order, outcome, guesses = iterate(int(rng.integers(2, ceiling + 1)), significant_at, ceiling)
    assert order in guesses and max(guesses) <= ceiling
    assert outcome == "empty" or len(significant_at[order])
