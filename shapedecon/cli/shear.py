"""`shapedecon shear`"""

from pathlib import Path

import click

from shapedecon.cli.console import logger
from shapedecon.cli.options import PATH

block_option = click.option(
    "--block",
    type=click.IntRange(1, 10**9),
    default=1,
    show_default=True,
    metavar="N",
    help="Resample N consecutive rows together: 2 for a ring test in pairs.",
)


def _parse_edges(ctx: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(edge) for edge in text.strip("[] ").split(",")]
    except ValueError:
        raise click.BadParameter("give numbers separated by commas, as in 22,23,24.") from None


@click.command()
@click.argument("catalogs", metavar="CATALOG...", type=PATH, nargs=-1, required=True)
@click.option("--by", metavar="COLUMN", help="Also split by a column, such as BIN, MAG or PSF_E1.")
@click.option(
    "--edges",
    metavar="A,B,...",
    callback=_parse_edges,
    help="Edges of the groups.  [default: each value of an integer column, else fifths]",
)
@block_option
@click.option("--json", "wants_json", is_flag=True, help="Print JSON in place of the table.")
def command(
    catalogs: tuple[Path, ...], by: str | None, edges: list[float] | None, block: int, wants_json: bool
) -> None:
    """Print the mean shear of catalogues, with bootstrap errors.

    It gives the calibrated shear, which is the one to use, and the paper's quadrupole shear as a mean,
    divided by the responsivity, and as a median.
    """
    if edges is not None and by is None:
        raise click.UsageError("--edges needs --by.")
    from shapedecon.shear.mean import mean_shear
    from shapedecon.shear.output import as_json, as_table

    result = mean_shear(catalogs, by=by, edges=edges, block=block)
    for warning in result.warnings:
        logger.warning("%s", warning)
    click.echo(as_json(result) if wants_json else as_table(result))
