import dataclasses
import json

import pytest

from gpu_sparse._cli import main


@dataclasses.dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def items(self):
        assert self.code == 0, self.err
        return {item["key"]: item["value"] for item in json.loads(self.out)["items"]}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder. Text arguments are split at spaces."""
    monkeypatch.chdir(tmp_path)

    def command(*parts):
        words = [
            w for part in parts for w in (part.split() if isinstance(part, str) else [str(part)])
        ]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return command


@pytest.fixture
def top(run, tmp_path):
    """`top` on a file with these contents, with a small sketch."""

    def command(contents, flags="--key item --weight n", name="in.csv"):
        if contents is not None:
            (tmp_path / name).write_bytes(
                contents.encode() if isinstance(contents, str) else contents
            )
        return run("top", name, "--scheme compact --capacity 10 --format json", flags)

    return command
