import contextlib
import math

import numpy as np
import pytest

from shapedecon.config.loading import load_config
from shapedecon.config.tile import Tile
from shapedecon.errors import InputError
from shapedecon.outputs.plan import Bin, Choices, Plan, PlannedTile, read_plan, write_plan

BINS = (
    Bin("magnitude", 20.0, 22.0, 0.0, 3.0, 4, 5.66, "converged", (2, 4, 4), (0, 0, 3, 0, 9)),
    Bin("magnitude", 20.0, 22.0, 3.0, math.inf, 4, math.inf, "empty"),
    Bin("snr", 0.0, math.inf),
)
TILES = (
    PlannedTile(Tile('/data/é "1"\n\udce9.fits', "/psf", {"noise": 1e-5}), 12, ("/cat",)),
    PlannedTile(Tile("/b"), None),
)
PLAN = Plan(
    Choices(
        load_config(None, ["seed=4"]), True, BINS, {"warnings": ["é"], "lags": [[-1e-7, 2.5], [3.0, 4.0]]}
    ),
    TILES,
    "1+0",
    "0123",
)


@pytest.fixture
def path(tmp_path):
    write_plan(tmp_path / "plan.yaml", PLAN)
    return tmp_path / "plan.yaml"


def test_a_plan_comes_back_as_it_was(path):
    assert read_plan(path) == PLAN
    assert "  guesses: [2, 4, 4]\n" in path.read_text()
    assert "  - [-1.0e-07, 2.5]\n  - [3.0, 4.0]\n" in path.read_text()


def test_a_plan_holds_tens_of_thousands_of_tiles(path):
    plan = Plan(PLAN.choices, tuple(PlannedTile(Tile(f"/{n}", "/psf"), n) for n in range(20_000)))
    write_plan(path, plan)
    assert read_plan(path) == plan


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: shapedecon plan", "format: other", "is not a shapedecon plan"),
        ("version: 4", "version: 5", "Upgrade shapedecon"),
        ("order: 4", "order: 99", "`order` cannot be 99"),
        ("order: 4", "ordre: 4", "`order` is missing"),
        ("order: 4", "order: 4\n  order: 6", "duplicate key"),
        ("size_min: 3.0", "size_min: 4.0", "do not adjoin"),
        ("seed: 4", "sede: 4", "Did you mean `seed`"),
        ('- {"stamps": "/b"', '#- {"stamps": "/b"', "lists 1 tiles, not 2"),
    ],
)
def test_a_wrong_edit_is_named(path, old, new, message):
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        read_plan(path)


def test_a_cut_plan_is_refused_and_a_garbled_one_never_crashes(path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for at in rng.integers(0, len(whole) - 2, 60):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError):
            read_plan(path)
        path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :])
        with contextlib.suppress(InputError):
            assert len(read_plan(path).tiles) == 2
