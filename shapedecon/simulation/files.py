"""Writing a simulation as native stamp and PSF files."""

from contextlib import suppress
from pathlib import Path

from shapedecon.errors import InputError, OutputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.own_files import own_kind
from shapedecon.outputs.atomic import output_target
from shapedecon.outputs.psf_file import write_psf
from shapedecon.outputs.stamp_file import write_stamps
from shapedecon.simulation.population import Population
from shapedecon.simulation.rings import Rings
from shapedecon.stars.images import fit_images, models_of


def write_simulation(simulation: Population | Rings, folder: Path) -> tuple[Path, Path]:
    """Write `stamps.fits`, with the truth, and `psf.fits` into `folder`, and return their paths."""
    stamps, psf = folder / "stamps.fits", folder / "psf.fits"
    for path in (stamps, psf):
        if output_target(path).exists() and not _is_simulated(stamps):
            raise OutputError(path, "exists and is not from a simulation", "Choose another folder.")
    if isinstance(simulation, Rings):
        models, images = simulation.psf_models(), None
    else:
        images = simulation.psf_images()
        models = models_of(fit_images(images, psf))
    write_stamps(stamps, simulation.batches(), simulation.count, simulation.truth)
    write_psf(psf, models, images)
    return stamps, psf


def _is_simulated(stamps: Path) -> bool:
    with suppress(InputError), FitsFile(stamps) as fits:
        return own_kind(fits) == "stamps" and "TRUTH" in fits
    return False
