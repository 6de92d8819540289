"""`shapedecon demo`"""

from pathlib import Path

import click

from shapedecon.cli.console import Progress, logger
from shapedecon.cli.options import workers_option
from shapedecon.cli.simulate import folder_option

_PSFS = 8
_NOISE = 0.6  # a median S/N near 45, so that a few seconds give the shear to about 1%
_TWINS = 2


@click.command()
@folder_option("shapedecon-demo")
@click.option(
    "--count", "-n", type=click.IntRange(100, 10**8), default=20_000, show_default=True, help="Galaxies."
)
@workers_option
def command(output: Path, count: int, workers: int | None) -> None:
    """Simulate a small survey, run it, and show the recovered shear beside the true one."""
    from shapedecon.report.writing import write_report
    from shapedecon.shear.mean import mean_shear
    from shapedecon.shear.output import against_truth
    from shapedecon.simulation.files import write_simulation
    from shapedecon.simulation.population import Population
    from shapedecon.survey.run import run

    population = Population(count, noise=_NOISE, psf_count=_PSFS)
    catalog, report = output / "catalog.fits", output / "report.html"
    logger.info("simulating %s galaxies; the first run also compiles for about a minute", f"{count:,}")
    stamps, psf = write_simulation(population, output)
    run([stamps], psf, output=catalog, workers=workers, progress=Progress())
    estimates = mean_shear(catalog, block=_TWINS).overall
    logger.info("drawing the report")
    verdict = write_report(catalog, report, block=_TWINS)

    click.echo(f"{count:,} Sersic-like galaxies in pairs at right angles, seen through {_PSFS} PSFs\n")
    click.echo(against_truth(estimates, population.shear))
    click.echo(
        f"\n{verdict}\nCatalogue: {click.format_filename(catalog)}\nReport: {click.format_filename(report)}"
    )
