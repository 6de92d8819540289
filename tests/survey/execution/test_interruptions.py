"""Real processes, really killed. A gate holds back the later chunks, so that nothing depends on timing."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import psutil
import pytest

from shapedecon.config.loading import load_config
from shapedecon.survey.execution.executor import TilesFailedError
from shapedecon.survey.run import run
from tests.survey.helpers import data_of, environment, has_ended, invoke, names_in, refusal, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the gate reaches only forked workers")

GATED = """
import os, time
from shapedecon.cli import main
from shapedecon.survey.execution.chunks import Chunk

write = Chunk.write
def gated(chunk, rows):
    while chunk.start >= 1024 and os.path.exists("gate"):
        open(f"waiting-{os.getpid()}", "w").close()
        time.sleep(0.01)
    write(chunk, rows)
Chunk.write = gated
main()
"""


@contextmanager
def held_run(survey, folder):
    """A forced run whose two workers wait at the gate, after two chunks."""
    (folder / "gate").touch()
    output = folder / "out" / "catalog.fits"
    output.parent.mkdir()
    shutil.copy(survey.catalog, output)
    words = [str(word) for word in ("run", *survey.inputs, "--output", output, "--force", "--workers", 2)]
    process = subprocess.Popen(
        [sys.executable, "-c", GATED, *words, "--summary", "summary.json"],
        cwd=folder,
        env=environment(),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(lambda: len(list(folder.glob("waiting-*"))) == 2 or process.poll() is not None)
        assert process.poll() is None, process.stderr.read()
        yield process, psutil.Process(process.pid).children(), words, output
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.mark.parametrize(
    ("number", "send", "status"),
    [(signal.SIGKILL, os.kill, -9), (signal.SIGTERM, os.kill, 143), (signal.SIGINT, os.killpg, 130)],
    ids=["SIGKILL", "SIGTERM", "Ctrl-C"],
)
def test_a_stopped_run_loses_nothing_and_resumes(survey, tmp_path, number, send, status):
    with held_run(survey, tmp_path) as (process, workers, words, output):
        assert f"held by another run (process {process.pid}" in refusal(*words, status=75)
        send(process.pid, number)
        assert process.wait(60) == status
        wait_until(lambda: all(map(has_ended, workers)), 30)
        log = process.stderr.read()
    assert len(workers) == 2 and "Traceback" not in log
    if number != signal.SIGKILL:
        assert f"stopped by {number.name}" in log
        assert json.loads((tmp_path / "summary.json").read_text())["status"] == "stopped"
    assert output.read_bytes() == survey.catalog.read_bytes()

    result = invoke(*words)
    assert result.exit_code == 0 and "resuming: 1024 of 1903" in result.stderr
    assert data_of(output) == survey.data
    assert names_in(output.parent) == ["catalog.fits"]


def test_a_dead_workers_chunk_goes_to_another(survey, tmp_path):
    with held_run(survey, tmp_path) as (process, workers, _, output):
        earlier = output.stat().st_ino
        workers[0].kill()
        (tmp_path / "gate").unlink()
        assert process.wait(60) == 0
    assert output.stat().st_ino != earlier and data_of(output) == survey.data


@contextmanager
def files_limited_to(size):
    """Writes fail as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(("share", "resumed"), [(0.1, False), (0.99, True)], ids=["chunk", "catalogue"])
def test_a_full_disk_loses_nothing(survey, tmp_path, share, resumed):
    output = tmp_path / "out.fits"
    shutil.copy(survey.catalog, output)
    words = "run", *survey.inputs, "--output", output, "--force", "--workers", 2
    with files_limited_to(int(share * output.stat().st_size)):
        assert "Free some space" in refusal(*words, "--quiet")
    assert output.read_bytes() == survey.catalog.read_bytes()
    assert not list(tmp_path.rglob(".*"))
    assert ("resuming: 1903" in invoke(*words).stderr) == resumed
    assert data_of(output) == survey.data


def interrupted(survey, output, **options):
    """Leave three chunks behind."""

    def stop(done, total):
        if done == 1536:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(survey.tiles, survey.psf, output=output, workers=1, progress=stop, **options)
    return sorted(output.with_name(f"{output.name}.chunks").glob("*.rows"))


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped"])
def test_a_damaged_chunk_is_redone(survey, tmp_path, harm, caplog):
    output = tmp_path / "out.fits"
    victim, other, _ = interrupted(survey, output)
    content = bytearray(victim.read_bytes())
    content[5000] ^= 1
    victim.write_bytes({"cut": content[:3], "flipped": content, "swapped": other.read_bytes()}[harm])
    (victim.parent / "notes.txt").write_text("not ours")
    assert run(survey.tiles, survey.psf, output=output, workers=1).resumed == 1024
    assert f"{victim} is damaged" in caplog.text
    assert data_of(output) == survey.data
    assert names_in(victim.parent) == ["notes.txt"]


@pytest.mark.parametrize("options", [{"config": load_config(None, ["seed=1"])}, {"force": True}])
def test_chunks_serve_neither_another_configuration_nor_force(survey, tmp_path, options):
    interrupted(survey, tmp_path / "out.fits")
    assert run(survey.tiles, survey.psf, output=tmp_path / "out.fits", workers=1, **options).resumed == 0


def test_chunks_outlast_a_tile_that_is_away_for_a_while(survey, tmp_path):
    output, tiles = tmp_path / "out.fits", [tmp_path / survey.tiles[0].name, *survey.tiles[1:]]
    tiles[0].symlink_to(survey.tiles[0])
    interrupted(SimpleNamespace(tiles=tiles, psf=survey.psf), output)
    tiles[0].rename(tmp_path / "elsewhere")
    with pytest.raises(TilesFailedError):
        run(tiles, survey.psf, output=output, workers=1)
    (tmp_path / "elsewhere").rename(tiles[0])
    assert run(tiles, survey.psf, output=output, workers=1).resumed >= 1536
    assert data_of(output) == survey.data
