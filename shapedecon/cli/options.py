"""Options that several commands share."""

import logging
from collections.abc import Sequence
from pathlib import Path

import click

from shapedecon.cli.console import logger

# Unchecked here: a file that is missing or unreadable is bad input (status 1), not wrong usage (2).
PATH = click.Path(path_type=Path, readable=False)


def _silence_log(ctx: click.Context, _: click.Parameter, quiet: bool) -> bool:
    if quiet:
        logger.setLevel(logging.ERROR)
    return quiet


config_option = click.option(
    "--config", "-c", "config_path", type=PATH, metavar="FILE", help="YAML configuration file."
)
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set a dotted configuration key to a YAML value; may be repeated.",
)
detect_option = click.option(
    "--detect",
    is_flag=True,
    help="Find the objects on each INPUT, which is an image. Without a PSF, one is fitted to its stars.",
)
workers_option = click.option(
    "--workers",
    "-j",
    type=click.IntRange(min=1),
    metavar="N",
    help="Processes to use.  [default: the cores this job may use]",
)
quiet_option = click.option(
    "--quiet", "-q", is_flag=True, callback=_silence_log, help="Print nothing on success."
)


def overrides_with(detect: bool, overrides: Sequence[str]) -> list[str]:
    """`--detect` is short for a key."""
    return [*overrides, "detection.enabled=true"] if detect else [*overrides]
