"""A real scheduler and two worker processes, all on the loopback address."""

import json
import time

import awkward as ak
import pytest

import hepposition as hp

distributed = pytest.importorskip("distributed")
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def cluster(spawn, tmp_path):
    card = tmp_path / "scheduler.json"
    scheduler = spawn("-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", card)
    while not (card.exists() and card.read_text().endswith("}")):
        assert scheduler.poll() is None
        time.sleep(0.1)
    address = json.loads(card.read_text())["address"]
    options = *LOOPBACK, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path
    return address, [spawn("-m", "dask", "worker", address, *options) for _ in range(2)]


def test_a_cluster_gives_the_local_result_also_when_a_worker_dies(
    cluster, command, run_file, caplog, monkeypatch
):
    address, workers = cluster
    local = command("resolution", run_file)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        assert command("resolution", run_file, "--scheduler", address) == local
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        def kill_one(step, done, total):
            if step == "measure" and done == 1:
                assert total > 3
                workers[0].kill()

        executor = hp.jobs.Executor(scheduler=client, progress=kill_one)
        result = hp.jobs.resolution(run_file, executor=executor)
        assert workers[0].wait(10) != 0
        assert json.loads(json.dumps(result.to_dict())) == local

    for name, where in (("here", []), ("there", ["--scheduler", address])):
        command("simulate", "pixel", "-o", f"{name}.root", "--events", 3000, *where)
        command("calibrate", f"{name}.root", "-o", f"{name}-calibration.root", *where)
        command("reconstruct", f"{name}.root", "-o", f"{name}-clusters.root", *where)
    assert ak.array_equal(*(hp.read(f"{name}-clusters.root").hits for name in ("here", "there")))
    here, there = (hp.load_calibration(f"{name}-calibration.root") for name in ("here", "there"))
    assert here.histograms == there.histograms

    command("simulate", "telescope", "-o", "telescope.root", "--events", 1500)
    analyse = "analyse", "telescope.root", "--estimator", "cog"
    assert command(*analyse, "--scheduler", address) == command(*analyse)

    def kill_the_last(step, done, total):
        if done == 1:
            workers[1].kill()

    monkeypatch.setattr("hepposition.chain.executor._POLL_SECONDS", 0.05)
    monkeypatch.setattr("hepposition.chain.executor._PATIENCE_SECONDS", 0.3)
    executor = hp.jobs.Executor(scheduler=address, progress=kill_the_last)
    with pytest.raises(hp.InputError, match="no worker has come"):
        list(executor.map(abs, range(100), "magnitudes"))
    assert caplog.text.count("the job waits") == 1
