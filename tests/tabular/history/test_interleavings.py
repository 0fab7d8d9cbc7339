"""A log is rotated between any two of `record`'s own looks at it, and each row counts once."""

import gzip
import itertools
import sys
from pathlib import Path

import pytest

import gpu_sparse as gs
from gpu_sparse._tabular.record.rotation import is_pipe

HEADER = b"t,k,n\n"
COMMAND = "record a.log* --key k --weight n --time t --per 1h -o h.db"
LOOKS = {"FileIO.read", "FileIO.seek", "stat", "fstat", "open"}
LOG, COPY, PACKED = Path("a.log"), Path("a.log.1"), Path("a.log.1.gz")


def rows(first, stop):
    return b"".join(b"%d,key-%060d,%d\n" % (1_770_112_800, i, i + 1) for i in range(first, stop))


RECORDED, OLD, NEW = HEADER + rows(0, 100), HEADER + rows(0, 120), HEADER + rows(120, 300)


class Interruption:
    """Calls a function just before this thread's n-th look at a file."""

    def __init__(self, looks_before, action):
        self.looks_before = looks_before
        self.action = action
        self.has_happened = False

    def _watch(self, frame, event, function):
        if event == "c_call" and function.__qualname__ in LOOKS:
            self.looks_before -= 1
            if self.looks_before == -1:
                self.action()
                self.has_happened = True

    def __enter__(self):
        sys.setprofile(self._watch)
        return self

    def __exit__(self, *error):
        sys.setprofile(None)


def rename():
    LOG.rename(COPY)


def rename_and_write():
    rename()
    LOG.write_bytes(NEW)


def copy_and_truncate():
    COPY.write_bytes(OLD)
    LOG.write_bytes(b"")


def copy_and_rewrite():
    COPY.write_bytes(OLD)
    LOG.write_bytes(NEW)


def begin_copy(length):
    return lambda: COPY.write_bytes(OLD[:length])


def begin_packing(length):
    return lambda: PACKED.write_bytes(gzip.compress(OLD, mtime=0)[:length])


ROTATIONS = {
    "renamed": (None, rename),
    "renamed-and-written": (None, rename_and_write),
    "truncated": (None, copy_and_truncate),
    "rewritten": (None, copy_and_rewrite),
    "copy-of-half-a-header": (begin_copy(3), begin_copy(None)),
    "copy-of-half-a-row": (begin_copy(len(HEADER) + 5), begin_copy(None)),
    "packed-one-byte": (begin_packing(1), begin_packing(None)),
    "packed-in-part": (begin_packing(100), begin_packing(None)),
}


@pytest.mark.slow
@pytest.mark.parametrize("rotation", ROTATIONS)
@pytest.mark.parametrize("is_known", [True, False], ids=["known", "new"])
def test_a_rotation_at_every_moment(run, rotation, is_known):
    begin, finish = ROTATIONS[rotation]
    LOG.write_bytes(RECORDED if is_known else HEADER)
    assert run(COMMAND).code == 0
    history = Path("h.db").read_bytes()
    true = {f"key-{i:060d}": i + 1 for i in range(300)}
    for moment in itertools.count():
        for path in Path().iterdir():
            path.unlink()
        Path("h.db").write_bytes(history)
        LOG.write_bytes(OLD)
        if begin:
            begin()
        with Interruption(moment, finish) as interruption:
            interrupted = run(COMMAND)
        if not interruption.has_happened:
            break
        LOG.write_bytes(NEW)
        for outcome in interrupted, run(COMMAND):
            assert outcome.code == 0 and "warning" not in outcome.err, (moment, outcome.err)
        assert gs.top("h.db", k=1000).to_dict() == true, moment
    assert moment > 20


def test_a_log_that_is_being_renamed_is_no_pipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for moment in range(3):
        LOG.write_bytes(OLD)
        with Interruption(moment, rename):
            assert not is_pipe(str(LOG))
