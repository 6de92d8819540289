import os
from pathlib import Path

import pytest

from shapedecon.survey.execution.resources import pin_threads

pin_threads()  # as the command does; test processes run side by side

# These do not need the kernel for batches of stamps, which takes over a minute to compile.
WITHOUT_THE_BATCH_KERNEL = (
    *("algebra/", "config/", "fits/", "jit/", "inputs/stamps/", "inputs/tables/", "inputs/test_wcs"),
    *(
        "inputs/test_regions",
        "measurement/detection/",
        "measurement/pixels/test_inpainting",
        "psf/test_image.py",
    ),
    *("psf/stars/test_finding", "outputs/test_atomic", "outputs/test_plan", "outputs/test_table_writer"),
    *("simulation/test_population", "test_pool"),
)


def pytest_collection_modifyitems(items):
    """The second of two workers starts in the middle. It is kept busy while the first one compiles."""
    free = [item for item in items if item.nodeid.removeprefix("tests/").startswith(WITHOUT_THE_BATCH_KERNEL)]
    others = [item for item in items if item not in free]
    items[:] = others[: len(items) // 2] + free + others[len(items) // 2 :]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real telescope files."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SHAPEDECON_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no telescope data in {folder}; set SHAPEDECON_TEST_DATA")
    return folder
