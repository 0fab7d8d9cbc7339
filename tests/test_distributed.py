"""Dask, on a real cluster of worker processes over loopback."""

import json
import os
import signal
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from distributed.diagnostics.plugin import SchedulerPlugin

import gpu_sparse as gs
from gpu_sparse._cli import main
from gpu_sparse._tabular import cluster as pieces
from gpu_sparse.distributed import measure

from support import counts, same, sketch_of
from weblogs import by_period, printed, totals, write_log

pytestmark = pytest.mark.xdist_group("cluster")
PLAN = {"n": 2**32, "scheme": "compact", "dtype": "int64"}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture
def x():
    return np.random.default_rng(0).integers(-(2**40), 2**40, 200_000)


def alone(x, offset=0):
    sketch = gs.Sketch(10, **PLAN)
    sketch.update_dense(x, offset)
    return sketch


def test_an_array_is_added_bit_for_bit_to_a_new_sketch(client, x):
    start = sketch_of({3: 4}, **PLAN)
    total = measure(start, da.from_array(x, chunks=17_001), offset=99)
    assert total.to_bytes() == (start + alone(x, 99)).to_bytes()
    assert start.recover().to_dict() == {3: 4}


@pytest.mark.parametrize(
    ("weight", "scheme", "key_bytes"),
    [
        ("n", "compact", 32),
        (None, "compact", 32),
        ("n", "robust", 8),
        ("n", "robust", 16),
        ("n", "lean", 2),
    ],
)
def test_a_dataframe_with_text_keys(client, weight, scheme, key_bytes):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"k": rng.zipf(2, 20_000).astype(str), "n": rng.integers(-9, 99, 20_000)})
    expected = gs.Sketch(10, keys="text", key_bytes=key_bytes, scheme=scheme, dtype="int64")
    total = measure(expected, dd.from_pandas(frame, npartitions=7), key="k", weight=weight)
    expected.update(frame["k"], frame["n"] if weight else 1)
    assert same(total, expected)


def test_a_worker_killed_midway_changes_nothing(client, x, tmp_path):
    def fatal_once(chunk, block_id=None):
        if block_id == (11,) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    array = da.from_array(x, chunks=10_000).map_blocks(fatal_once, dtype=x.dtype)
    assert same(measure(gs.Sketch(10, **PLAN), array), alone(x))
    client.wait_for_workers(2)
    assert int((tmp_path / "killed").read_text()) not in client.run(os.getpid).values()


@pytest.mark.parametrize("persisted", [False, True])
def test_sketches_do_not_pile_up(client, x, persisted):
    class Peak(SchedulerPlugin):
        most = 0

        def start(self, scheduler):
            self.scheduler = scheduler

        def transition(self, *arguments, **more):
            tasks = self.scheduler.tasks.values()
            self.most = max(self.most, sum(t.state == "memory" and t.nbytes > 10**5 for t in tasks))

    client.register_plugin(Peak(), name="peak")
    array = da.from_array(x, chunks=len(x) // 128)
    total = measure(gs.Sketch(10, **PLAN), array.persist() if persisted else array)
    most = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins["peak"].most)
    client.unregister_scheduler_plugin("peak")
    assert same(total, alone(x)) and 2 <= most <= 32


def test_bad_collections_are_named(client):
    sketch, frame = (
        gs.Sketch(10, **PLAN),
        dd.from_pandas(pd.DataFrame({"k": [1, -1]}), npartitions=2),
    )
    for arguments, error, message in [
        ((np.ones(3),), TypeError, "Dask array or DataFrame"),
        ((da.ones((2, 2)),), ValueError, "one-dimensional"),
        ((da.ones(2**32 + 1),), ValueError, "out of range"),
        ((da.from_array(np.array([1, 2, 3, np.nan]), chunks=2),), ValueError, "position 3"),
        ((frame, "x"), ValueError, "must be among"),
        ((frame, "k"), ValueError, "partition 1: key -1"),
    ]:
        with pytest.raises(error, match=message):
            measure(sketch, *arguments)


def test_the_command_reads_files_on_the_cluster(client, tmp_path, capsys):
    files = [tmp_path / f"{number}.csv" for number in range(3)]
    for number, file in enumerate(files):
        file.write_text(f"k,n\nall,2\nonly {number},{number + 1}\n")
    command = ["top", *map(str, files), "--scheduler", client.scheduler.address]
    command += ["--key=k", "--weight=n", "--scheme=compact", "--capacity=5", "--format=json"]
    assert main(command) == 0
    items = {item["key"]: item["value"] for item in json.loads(capsys.readouterr().out)["items"]}
    assert items == {"all": 6, "only 2": 3, "only 1": 2, "only 0": 1}
    files[1].write_text("k,n\nall,lots\n")
    assert main(command) == 2 and "1.csv: line 2" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--memory 2kB", "--scheme lean"])
def test_one_large_file_is_split_among_the_workers(client, run, monkeypatch, flags):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 3000)
    keys = [f"key {i % 97}" for i in range(1000)]
    Path("in.csv").write_text(
        "\ufefftitle\nk,n\n" + "".join(f"{key},{i}\n" for i, key in enumerate(keys))
    )
    command = f"top in.csv --key k --weight n -k 99 --capacity 99 --format json {flags} --scheduler"
    with get_task_stream() as tasks:
        assert run(command, client.scheduler.address).items == counts(keys, range(1000))
    assert sum("_collect" in str(task["key"]) for task in tasks.data) >= 4


def test_a_file_that_cannot_be_cut_is_read_whole(client, run, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    command = "top in.csv --key k --weight n --format json --scheduler", client.scheduler.address
    Path("in.csv").write_text('k,note,n\na,"' + "b,inside,1\n" * 150 + '",2\n')
    assert run(*command).items == {"a": 2}
    Path("in.csv").write_text('k,n\na,"1,5"\n' + "b,1\n" * 300 + "c,1.234\n")
    assert run(*command).items == {"c": 1234, "b": 300, "a": 1.5}
    Path("in.csv").write_text("k,n\n" + "b,1\n" * 300 + "c\n")
    assert "line 302" in run(*command).err


@pytest.mark.parametrize("flags", ["", "--memory 3kB"])
def test_filters_and_periods_in_pieces_agree_with_duckdb(client, run, monkeypatch, flags):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 30_000)
    log, cluster = write_log("in.log", 1000, 8), f"--scheduler {client.scheduler.address}"
    command = f"top in.log --where status>=500 --format json -k 300 {cluster} {flags} --key"
    hours = by_period(log, "date_trunc('hour', time)", where="status >= 500")
    assert printed(run(command, "path --time time --per 1h")) == hours
    everyone = "if(client LIKE '%:%', '::/0', '0.0.0.0/0')"
    assert run(command, "client --prefix 0,0").items == totals(log, everyone, where="status >= 500")
    assert (
        run("sketch in.log --key path --time time --per 4h --scheme lean -o h", cluster).code == 0
    )
    assert run("top h -k 300 --format json").items == totals(log, "path")


def test_a_saved_sketch_counts_once_beside_pieces(client, run, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    Path("in.txt").write_text("7\n" * 1000)
    assert run("sketch in.txt -n 100 --scheme proved --capacity 2 -o in.gsk").code == 0
    outcome = run("top in.gsk in.txt --format json --scheduler", client.scheduler.address)
    assert outcome.items == {"7": 2000}


def test_a_dask_series_is_named():
    series = dd.from_pandas(pd.Series([1, 2]), npartitions=1)
    with pytest.raises(TypeError, match="Dask Series"):
        gs.Sketch(10, **PLAN).update(series)
    with pytest.raises(TypeError, match="to_frame"):
        measure(gs.Sketch(10, **PLAN), series)


def test_a_top_k_of_a_frame_has_true_bounds_and_the_sketch_of_all_its_rows(client):
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"key": rng.zipf(1.2, 60_000) % 2**32, "n": rng.integers(-3, 50, 60_000)})
    empty = gs.TopK(10, 2**32, dtype="int64", memory="20kB")
    total = measure(empty, dd.from_pandas(frame, npartitions=5), "key", "n")
    truth = frame.groupby("key").n.sum()
    lower, upper = total.bounds(truth.index.to_numpy())
    assert (lower <= truth).all()
    assert (truth <= upper).all()
    assert total.recover(3).keys.tolist() == truth.nlargest(3).index.tolist()
    lean = gs.Sketch(10, 2**32, scheme="lean", dtype="int64")
    lean.update(frame.key, frame.n)
    assert same(total.sketch(), lean)
    assert empty.total == 0
