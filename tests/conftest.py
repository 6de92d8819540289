import os
from pathlib import Path

import pytest

from shapedecon.survey.execution.resources import pin_threads

pin_threads()  # as the command does; test processes run side by side


@pytest.fixture(scope="session")
def real_data():
    """The folder of real telescope files."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SHAPEDECON_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no telescope data in {folder}; set SHAPEDECON_TEST_DATA")
    return folder
