"""`shapedecon report`"""

import re
from pathlib import Path

import click

from shapedecon.cli.options import PATH, quiet_option
from shapedecon.cli.shear import block_option


@click.command()
@click.argument("catalog", type=PATH)
@click.option(
    "--output", "-o", type=PATH, metavar="FILE", help="[default: CATALOG's name with .html, or with -ID.png]"
)
@click.option("--id", "identifier", metavar="ID", help="Draw only this object, as a .png or .html file.")
@block_option
@quiet_option
def command(catalog: Path, output: Path | None, identifier: str | None, block: int, quiet: bool) -> None:
    """Write one self-contained HTML page that says whether a run can be trusted.

    CATALOG may also be a PSF file from `shapedecon psf fit`.
    """
    from shapedecon.config.paths import stem
    from shapedecon.report.writing import write_report, write_strip

    if identifier is None:
        output = output or catalog.parent / f"{stem(catalog)}.html"
        verdict = write_report(catalog, output, block) + "\n"
    else:
        name = re.sub(r"[^\w.+-]", "_", identifier)[:60]
        output, verdict = output or catalog.parent / f"{stem(catalog)}-{name}.png", ""
        write_strip(catalog, identifier, output)
    if not quiet:
        click.echo(f"{verdict}Report: {click.format_filename(output)}")
