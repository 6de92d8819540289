"""`shapedecon inspect`."""

from pathlib import Path

import click

from shapedecon.cli.options import PATH, config_option, detect_option, overrides_with, set_option


@click.command("inspect")
@click.argument("files", nargs=-1, required=True, type=PATH, metavar="FILE...")
@click.option("--psf", type=PATH, metavar="PSF", help="Also check that this PSF fits the input.")
@detect_option
@config_option
@set_option
def command(
    files: tuple[Path, ...],
    psf: Path | None,
    detect: bool,
    config_path: Path | None,
    overrides: tuple[str, ...],
) -> None:
    """Say what each FILE is recognised as, and what would be used from it.

    A FILE is an input, a PSF, a table of objects, a header, a configuration, a plan or a catalogue. Give the
    options that you would give to `run`. Checksums are verified where the file has them.
    """
    from shapedecon.cli.inspection.files import inspect_file
    from shapedecon.config.loading import load_config

    config = load_config(config_path, overrides_with(detect, overrides))
    for path in files:
        for finding in inspect_file(path, config, psf):
            facts = [("use as", finding.use), *finding.facts.items(), *(("note", n) for n in finding.notes)]
            width = max(len(name) for name, _ in facts)
            for line in (f"{path}: {finding.kind}", *(f"  {name:{width}}  {text}" for name, text in facts)):
                # Names and IDs come from the file, and must not steer the terminal.
                click.echo("".join(character if character.isprintable() else "?" for character in line))
