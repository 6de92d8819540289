import numpy as np
from scipy.spatial import KDTree

from shapedecon import read_catalog, run
from tests.measurement.helpers import settings

# 36 cells in three chunks.
QUICK = ["--set", "order.fixed=2", "--set", "detection.cell_size=120"]


def shears_of(inputs, psf, output, **keys):
    """The catalogue of a run with the calibrated shear alone."""
    config = settings(detection__enabled=True, deconvolution__enabled=False, model__enabled=False, **keys)
    run(inputs, psf, output=output, config=config, workers=1, force=True)
    return read_catalog(output)


def places(rows, names=("X_IMAGE", "Y_IMAGE")):
    return np.column_stack([rows[name] for name in names]).astype(float)


def nearest(rows, others, k=1):
    """For each row, the distance to the nearest of `others`, and its index."""
    return KDTree(places(others)).query(places(rows), k)


def warnings_of(catalog):
    return [note.text for note in catalog.notes if note.level == "warning"]
