"""What a file is recognised as, and what would be used from it. The readers themselves do the looking."""

import re
from contextlib import closing
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path

import numpy as np

from shapedecon.config.loading import config_keys, load_config
from shapedecon.config.paths import split_hdu
from shapedecon.config.schema import Config
from shapedecon.config.text import open_unpacked, read_text
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile, is_fits
from shapedecon.fits.own_files import own_kind
from shapedecon.inputs.correlation import correlation_file, read_correlation
from shapedecon.inputs.exposure import find_exposures
from shapedecon.inputs.input_files import InputFiles
from shapedecon.inputs.psfs.images import ImagePsfs
from shapedecon.inputs.psfs.opening import READERS as PSF_READERS
from shapedecon.inputs.psfs.opening import carried_psfs, open_psf, psf_for
from shapedecon.inputs.stamps.image import IMAGE_ROLES
from shapedecon.inputs.stamps.opening import READERS as STAMP_READERS
from shapedecon.inputs.stamps.opening import StampSource, duplicate_ids, open_stamps
from shapedecon.inputs.stamps.single import WIDEST_USUAL_STAMP
from shapedecon.inputs.surveys import recognise_layout
from shapedecon.inputs.tables.objects import ObjectTable
from shapedecon.inputs.tables.opening import open_table
from shapedecon.inputs.tables.text import MAX_TEXT_BYTES
from shapedecon.inputs.tables.text_columns import TextTable
from shapedecon.inputs.wcs import has_wcs, read_wcs_file
from shapedecon.limits import MAX_CONFIG_BYTES, MAX_STAMP_SIDE
from shapedecon.outputs.catalog import read_catalog
from shapedecon.outputs.plan import Choices, read_plan
from shapedecon.records import Floats

_SAMPLE = 1000


@dataclass
class Finding:
    """One way to use a file."""

    kind: str
    use: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def inspect_file(name: Path, config: Config, psf: Path | None = None) -> list[Finding]:
    """The uses of a file: one, or two for an image that may be a galaxy or a PSF."""
    path, hdu = split_hdu(name)
    if not is_fits(path):
        return [_text(path, config)]
    with FitsFile(path) as fits:
        if own_kind(fits) == "catalog":
            findings = [_catalog(path)]
        elif any(reader.recognises(fits) for reader in STAMP_READERS) or (
            fits.images and config.input.catalog
        ):
            findings = [_stamps(path, config, psf)]
        elif hdu is None and fits.images and recognise_layout(fits).name:
            findings = _survey_images(fits, config, psf)
        elif any(reader.recognises(fits) for reader in PSF_READERS if reader is not ImagePsfs):
            findings = [_psf(name, config)]
        elif fits.images:
            findings = _images(fits, name, config, psf)
        elif not fits.tables and any(has_wcs(each.header) for each in fits.hdus):
            findings = [_header(path, hdu)]
        else:
            findings = [_table(path, hdu, config)]
        failed = [str(each.name or each.index) for each in fits.hdus if each.checksum_matches() is False]
    if failed:
        findings[0].notes.append(
            f"HDU {', '.join(failed[:10])} fails its checksum: it was edited or damaged."
        )
    return findings


def _stamps(path: Path, config: Config, psf: Path | None) -> Finding:
    with open_stamps(path, config) as source:
        rows = source.sample(_SAMPLE)
        objects, first = source.objects(rows), source.read(rows[:1])
        finding = Finding(
            source.kind, "INPUT", {"objects": str(len(source)), **source.details}, [*source.notes]
        )
        ids = ", ".join(map(str, source.ids(np.arange(min(len(source), 3))))) + ", ..." * (len(source) > 3)
        finding.facts |= {
            "IDs": f"{'text' if source.id_dtype.kind == 'U' else 'integers'}: {ids}",
            "MAG": _range(objects.mag),
            "RA": _range(objects.ra),
            "DEC": _range(objects.dec),
            "noise": "weight map" if first.weights else _range(objects.noise, "estimated from each stamp"),
            "frame": _frame(source.sky_frame),
        }
        if len(source) > _SAMPLE:
            finding.facts["ranges"] = f"from {_SAMPLE} of the objects"
        if objects.jacobian is not None:
            with np.errstate(all="ignore"):
                (a, b), (c, d) = objects.jacobian.transpose(1, 2, 0)
                finding.facts["arcsec a pixel"] = _range(np.sqrt(np.abs(a * d - b * c)))
        if correlation := correlation_file(source):
            ny, nx = read_correlation(correlation).shape
            finding.facts["noise correlation"] = f"{correlation}, {nx} x {ny} lags"
        elif source.measures_noise:
            finding.facts["noise correlation"] = "measured on blank sky"
        finding.facts["PSF"], psf_notes = _paired_psfs(source, psf, config)
        finding.notes += psf_notes
        if len(repeated := duplicate_ids(source)):
            finding.notes.append(f"{len(repeated)} IDs are duplicates, such as {repeated[0]}.")
    return finding


def _paired_psfs(source: StampSource, psf: Path | None, config: Config) -> tuple[str, list[str]]:
    """The PSFs in words, and their notes."""
    if psf is None:
        carried = carried_psfs(source)
        if carried is None:
            return "none in the file; give --psf", []
        carried.close()
    with psf_for(source, psf, config) as psfs:
        rows = source.sample(16)
        lacking = np.sum(psfs.at(rows, source.objects(rows)).index < 0)
        where = f", in {psfs.path}" if psf is None and psfs.path != source.path else ""
        missing = f"; {lacking} of {len(rows)} sampled objects have none" if lacking else ""
        return psfs.kind + where + missing, psfs.notes


def _psf(path: Path, config: Config) -> Finding:
    with open_psf(path, config) as psfs:
        return Finding(psfs.kind, "--psf", psfs.details, [*psfs.notes])


def _survey_images(fits: FitsFile, config: Config, psf: Path | None) -> list[Finding]:
    """One finding for each band, unless one is chosen."""
    parts = recognise_layout(fits).parts(fits)
    bands = list(dict.fromkeys(part.band for part in parts if part.band))
    if len(bands) > 1 and config.input.band is None and config.input.hdu is None:
        configs = (replace(config, input=replace(config.input, band=band)) for band in bands)
        findings = [finding for each in configs for finding in _survey_images(fits, each, psf)]
        for finding in findings:
            finding.use += f", and input.band={finding.facts['band']}"
        return findings
    if any(max(part.hdu.shape) > WIDEST_USUAL_STAMP for part in parts if part.role == "image"):
        return _exposures(fits.path, config)
    return [_stamps(fits.path, config, psf)]


def _exposures(path: Path, config: Config) -> list[Finding]:
    """A field, or the first of its CCDs."""
    with closing(InputFiles(path, "Give an image.")) as files:
        first, *others = find_exposures(files, config)
        facts = first.details | {
            "frame": _frame(first.sky_frame),
            "PSF": first.psf_name or "none; give --psf",
        }
        if others:
            facts["CCDs"] = f"{1 + len(others)}; choose one with input.hdu, or list them by EXT_NUMBER"
        if first.holds_sky and config.input.background is None:
            facts["background"] = "estimated around each object"
        if first.is_resampled and config.noise.correlation is None:
            facts["noise correlation"] = "measured on blank sky"
        return [Finding("an image", "INPUT, with its catalogue in input.catalog", facts, [*first.notes])]


def _images(fits: FitsFile, name: Path, config: Config, psf: Path | None) -> list[Finding]:
    """Nothing in a plain image says whether it shows a galaxy, a PSF or a field."""
    image = fits.images[0]
    if len(image.plane_shape) == 2 and max(image.shape) > MAX_STAMP_SIDE:
        return _exposures(fits.path, config)
    findings, errors = [], []
    for use, look in (
        ("INPUT", lambda: _stamps(fits.path, config, psf)),
        ("--psf", lambda: _psf(name, config)),
    ):
        try:
            findings.append(look())
        except InputError as error:
            errors.append((use, error))
        if psf is not None:
            break
    if not findings:
        raise errors[0][1]
    findings[0].notes += [f"Not usable as {use}: it {error.cause}. {error.remedy}" for use, error in errors]
    return findings


def _header(path: Path, hdu: str | None) -> Finding:
    return Finding("a header", "input.wcs", {"WCS": ", ".join(wcs.name for wcs in read_wcs_file(path, hdu))})


def _table(path: Path, hdu: str | None, config: Config) -> Finding:
    with open_table(path, hdu) as table:
        objects = ObjectTable(table, IMAGE_ROLES, config.input.columns)
        values = objects.read(slice(None))
    uses = ["input.catalog"] * ("x" in objects or "ra" in objects)
    uses += ["input.magnitudes"] * ("id" in objects and "mag" in objects)
    if not uses:
        remedy = f"{objects.listing} Name the right ones under input.columns."
        raise InputError(path, "is a table with neither positions nor IDs and magnitudes", remedy)
    facts = {"objects": str(len(objects)), "columns": objects.summary}
    facts |= {name: _range(values[role]) for role, name in objects.chosen.items() if role != "id"}
    ids, counts = np.unique(values["id"], return_counts=True)
    notes = (
        [f"{np.sum(counts > 1)} IDs are duplicates, such as {ids[counts > 1][0]}."]
        if len(ids) < len(objects)
        else []
    )
    kind = table.kind if isinstance(table, TextTable) else "FITS"
    return Finding(f"a table of objects ({kind})", " or ".join(uses), facts, [*notes, *table.notes])


def _text(path: Path, config: Config) -> Finding:
    with open_unpacked(path) as stream:
        if not stream.read(1):
            raise InputError(path, "is empty", "Is it the right file?")
    start = read_text(path, MAX_TEXT_BYTES)[:MAX_CONFIG_BYTES]
    sections = "|".join({name.partition(".")[0] for name in config_keys()})
    if re.search(r"(?m)^format: shapedecon plan", start):
        plan = read_plan(path)
        facts = {"tiles": str(len(plan.tiles)), "objects": str(sum(tile.objects or 0 for tile in plan.tiles))}
        facts |= {"written by": plan.software, **_choices(plan.choices)}
        return Finding("a shapedecon plan", "the plan of `measure`", facts, plan.choices.warnings)
    if re.search(r"(?m)^CTYPE1\s*=", start):
        return _header(path, None)
    if re.search(rf"""(?im)^[{{\s]*["']?({sections})[\w.]*["']?\s*:""", start) or path.suffix in (
        ".yaml",
        ".yml",
    ):
        return Finding("a configuration", "--config", _changed_keys(load_config(path)))
    return _table(path, None, config)


def _catalog(path: Path) -> Finding:
    catalog = read_catalog(path, ["FLAGS", "CAL_FLAGS"])
    facts = {
        "objects": f"{len(catalog.rows)}, from {len(catalog.inputs)} inputs",
        "with FLAGS = 0": str(np.sum(catalog.rows["FLAGS"] == 0)),
        "with CAL_FLAGS = 0": str(np.sum(catalog.rows["CAL_FLAGS"] == 0)),
        "written by": catalog.provenance.software,
        **_choices(catalog.provenance.choices),
    }
    return Finding("a shapedecon catalogue", "CATALOG", facts, [note.text for note in catalog.notes[:20]])


def _choices(choices: Choices) -> dict[str, str]:
    bins = {
        f"bin {row}": f"{each.label}: order {each.order}, {each.outcome}"
        for row, each in enumerate(choices.bins)
    }
    return {"frame": _frame(choices.sky_frame), **bins, **_changed_keys(choices.config)}


def _changed_keys(config: Config) -> dict[str, str]:
    values = {name: attrgetter(name)(config) for name in config_keys()}
    return {name: str(value) for name, value in values.items() if value != config_keys()[name].default}


def _frame(is_sky: bool) -> str:
    return "sky (u west, v north)" if is_sky else "pixel"


def _range(values: Floats, absent: str = "none") -> str:
    known = values[np.isfinite(values)]
    if not len(known):
        return absent
    ends = " to ".join(dict.fromkeys((f"{known.min():.7g}", f"{known.max():.7g}")))
    return ends + (f"; {len(values) - len(known)} missing" if len(known) < len(values) else "")
