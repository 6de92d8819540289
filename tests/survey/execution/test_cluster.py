"""A real Dask scheduler and worker processes, on loopback only."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from shapedecon.errors import InputError
from shapedecon.outputs.catalog import read_catalog
from shapedecon.survey.run import run
from tests.survey.helpers import data_of, environment, names_in, refusal, succeed, wait_until

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

QUICK = {"distributed.comm.timeouts.connect": "1s"}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's file, its process, and two workers that no nanny restarts."""
    folder = tmp_path / "dask"
    folder.mkdir()
    file = folder / "scheduler.json"
    with ExitStack() as stack:

        def start(module, *words):
            command = [sys.executable, "-m", f"distributed.cli.{module}", "--scheduler-file", file, *LOOPBACK]
            env = environment(DASK_TEMPORARY_DIRECTORY=folder)
            process = subprocess.Popen([*command, *words], cwd=folder, env=env, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("dask_scheduler", "--port", "0")
        workers = [start("dask_worker", "--no-nanny", "--nthreads", threads) for threads in "12"]
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), 120)
        with distributed.Client(json.loads(file.read_text())["address"], set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield file, scheduler, workers


def test_a_worker_and_then_the_scheduler_die_part_way(survey, cluster, tmp_path):
    file, scheduler, workers = cluster
    output = tmp_path / "out" / "catalog.fits"

    def killing(process):
        def progress(done, total):
            if 0 < done < total:
                process.kill()

        return progress

    run(survey.tiles, survey.psf, output=output, scheduler=str(file), progress=killing(workers[0]))
    assert workers[0].wait(10) == -9
    assert data_of(output) == survey.data
    assert names_in(output.parent) == ["catalog.fits"]

    address = json.loads(file.read_text())["address"]
    with pytest.raises(InputError, match="scheduler has gone"), dask.config.set(QUICK):
        run(
            survey.tiles,
            survey.psf,
            output=output,
            force=True,
            scheduler=address,
            progress=killing(scheduler),
        )
    workers[1].kill()
    workers[1].wait()
    assert run(survey.tiles, survey.psf, output=output, force=True, workers=1).resumed > 0
    assert data_of(output) == survey.data


def test_a_missing_scheduler_or_library_gets_one_message(small, monkeypatch):
    with socket.socket() as deaf, dask.config.set(QUICK):
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in refusal(*small, "--scheduler", address)
    assert "neither an address nor a scheduler file" in refusal(*small, "--scheduler", "scheduler.json")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "needs Dask distributed" in refusal(*small, "--scheduler", "scheduler.json")


def test_detection_gives_the_same_bits_on_a_cluster(cluster, tmp_path):
    succeed("simulate", "field", "-o", tmp_path, "--size", 480, "--stars", 20, "--seed", 2)
    inputs = [tmp_path / "image.fits", "--detect", "--set=order.fixed=2", "--set=detection.cell_size=80"]
    succeed("run", *inputs, "-o", tmp_path / "alone.fits", "-j", 1)
    succeed("run", *inputs, "-o", tmp_path / "shared.fits", "--scheduler", cluster[0])
    assert len(read_catalog(tmp_path / "alone.fits").rows) > 100
    assert data_of(tmp_path / "shared.fits") == data_of(tmp_path / "alone.fits")
