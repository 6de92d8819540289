"""A tile: one input file with its PSF and its own settings, or several that are combined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from shapedecon.config.loading import config_from_dict, config_to_dict
from shapedecon.config.paths import PathName, expand
from shapedecon.config.schema import Config


def absolute(path: PathName) -> str:
    """A name that means the same file from any folder. Links are kept."""
    whole = Path(path).absolute()
    return str(whole.parent.resolve() / whole.name if ".." in whole.parts else whole)


@dataclass(frozen=True)
class Tile:
    """One input. Its paths are absolute."""

    stamps: str
    psf: str | None = None  # None: the PSFs that the input carries
    settings: Mapping[str, Any] = field(default_factory=dict)  # its own `input.` keys, named without that
    exposures: tuple["Tile", ...] = ()  # that are combined; the fields above are then the first one's

    @classmethod
    def create(cls, stamps: PathName, psf: PathName | None = None) -> "Tile":
        """`psf` may be a pattern such as {dir}/{stem}.psf."""
        return cls(absolute(stamps), None if psf is None else absolute(expand(psf, stamps)))

    @classmethod
    def combining(cls, exposures: Sequence["Tile"]) -> "Tile":
        return replace(exposures[0], exposures=tuple(exposures))

    @classmethod
    def from_dict(cls, entry: Any) -> "Tile":
        """Raises KeyError or TypeError if `entry` is not what `to_dict` gives."""
        if entry.get("exposures"):
            return cls.combining([cls.from_dict(each) for each in entry["exposures"]])
        tile = cls(entry["stamps"], entry["psf"], entry.get("settings", {}))
        if not all(map(isinstance, (tile.stamps, tile.psf, tile.settings), (str, str | None, dict))):
            raise TypeError(entry)
        return tile

    def to_dict(self) -> dict[str, Any]:
        extras = {"settings": dict(self.settings), "exposures": [each.to_dict() for each in self.exposures]}
        return {"stamps": self.stamps, "psf": self.psf} | {
            name: value for name, value in extras.items() if value
        }

    @property
    def members(self) -> tuple["Tile", ...]:
        return self.exposures or (self,)

    @property
    def identity(self) -> tuple[Any, ...]:
        """Plain values, for digests. Parts of format 1 hold a digest of just the first three."""
        return self.stamps, self.psf, dict(self.settings), *(each.identity for each in self.exposures)

    def configured(self, config: Config) -> Config:
        """`config` with this tile's own settings."""
        if not self.settings:
            return config
        section = config_to_dict(config.input)
        values = {f"columns.{name}": value for name, value in section.pop("columns").items()} | section
        return replace(
            config, input=config_from_dict({"input": {**values, **self.settings}}, self.stamps).input
        )
