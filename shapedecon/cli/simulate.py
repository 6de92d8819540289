"""`shapedecon simulate`"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from shapedecon.cli.options import PATH, quiet_option
from shapedecon.limits import MAX_STAMP_SIDE

_SCALE = click.FloatRange(0.5, 50)
_ONLY_FOR = {"psf_count": "survey", "alpha": "testbed", "beta": "testbed", "kernel": "testbed"}


def folder_option(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--output",
        "-o",
        type=PATH,
        default=default,
        show_default=True,
        metavar="FOLDER",
        help="Where the files go.",
    )


@click.command()
@click.argument("kind", type=click.Choice(["survey", "testbed"]), default="survey")
@folder_option("shapedecon-simulation")
@click.option(
    "--count", "-n", type=click.IntRange(1, 10**8), default=1000, show_default=True, help="Galaxies."
)
@click.option("--shear", type=(float, float), metavar="G1 G2", help="[default: 0.05 -0.03; testbed: 0.1 0]")
@click.option(
    "--noise", type=click.FloatRange(0, 1e6, min_open=True), help="Pixel rms.  [default: 2; testbed: 1e-4]"
)
@click.option(
    "--size",
    "side",
    type=click.IntRange(8, MAX_STAMP_SIDE),
    help="Side of a stamp.  [default: 48; testbed: 10 gamma]",
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True, help="Seed of all draws."
)
@click.option(
    "--psfs", "psf_count", type=click.IntRange(1, 10_000), help="Survey: different PSFs.  [default: 1]"
)
@click.option("--alpha", type=_SCALE, help="Testbed: scale of the galaxy.  [default: 3]")
@click.option("--beta", type=_SCALE, help="Testbed: scale of the PSF.  [default: 2]")
@click.option(
    "--kernel", metavar="NAME", help="Testbed: coma4, trail4, airy6, space8 or space12.  [default: trail4]"
)
@quiet_option
@click.pass_context
def command(ctx: click.Context, /, kind: str, output: Path, quiet: bool, **options: Any) -> None:
    """Write stamps.fits, with the truth in its TRUTH table, and psf.fits.

    A survey has Sersic-like galaxies of magnitude 21 to 24.5 in pairs at right angles. The testbed has the
    paper's ring galaxy under many draws of noise. Lengths are in pixels.
    """
    from shapedecon.simulation.files import write_simulation
    from shapedecon.simulation.kernels import KERNELS
    from shapedecon.simulation.population import Population
    from shapedecon.simulation.rings import Rings

    given = {name: value for name, value in options.items() if value is not None}
    for option in ctx.command.params:
        value = given.get(str(option.name))
        if value is not None and _ONLY_FOR.get(str(option.name), kind) != kind:
            raise click.BadParameter(f"it has no meaning for `simulate {kind}`.", param=option)
        if isinstance(value, float) and math.isnan(value):
            raise click.BadParameter("it is not a number.", param=option)
    if not math.hypot(*given.get("shear", ())) <= 0.5:
        raise click.BadParameter("its modulus must be at most 0.5.", param_hint="'--shear'")
    if "kernel" in given and given["kernel"] not in KERNELS:
        raise click.BadParameter(f"choose from {', '.join(KERNELS)}.", param_hint="'--kernel'")

    simulation = Population(**given) if kind == "survey" else Rings(**given)
    stamps, psf = write_simulation(simulation, output)
    if not quiet:
        g1, g2 = simulation.shear
        click.echo(f"{simulation.count:,} galaxies with shear ({g1:g}, {g2:g})")
        click.echo(f"Stamps: {click.format_filename(stamps)}\nPSF:    {click.format_filename(psf)}")
