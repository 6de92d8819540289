from click.testing import CliRunner

from shapedecon.cli import main
from shapedecon.config.loading import load_config
from shapedecon.simulation.files import write_simulation
from shapedecon.survey.run import run


def shapedecon(*arguments, status=0):
    """Run a command in this process. Any exception but an orderly exit fails the test."""
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_simulation(simulation, folder, *overrides):
    """Write the simulation into `folder`, run it, and return the catalogue's path."""
    stamps, psf = write_simulation(simulation, folder)
    run([stamps], psf, output=folder / "catalog.fits", config=load_config(None, overrides), workers=1)
    return folder / "catalog.fits"


def skip_rendering(monkeypatch):
    """Rendering takes most of a report's time; tests of its words can leave that to the others."""
    monkeypatch.setattr("shapedecon.analysis.report.markup.png_bytes", lambda figure: b"")
