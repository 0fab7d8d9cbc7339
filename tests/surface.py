"""What a program can see of the package, as data: names, signatures, flags and output fields.

``python tests/surface.py VERSION`` records the installed package in tests/golden/surface-VERSION.
A recorded folder is never written again.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import gpu_sparse as gs
from gpu_sparse import audit, distributed, study
from gpu_sparse._cli import main
from gpu_sparse._cli.parser import build_parser

SIGNAL = {"tea": 5.0, "cocoa": -7.5}
COMMANDS = [
    *(
        f"{listing} --key k --weight n {scheme}"
        for listing in ("top a.csv", "diff a.csv b.csv")
        for scheme in ("", "--scheme compact")
    ),
    "plan -k 10 -n 2^20",
]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(owner):
    """Public attributes and the special methods that the class itself defines."""
    found = {}
    if dataclasses.is_dataclass(owner):
        found = {field.name: None for field in dataclasses.fields(owner)}
    for name, member in inspect.getmembers(owner):
        if not name.startswith("_") or (name.endswith("__") and inspect.isfunction(member)):
            found[name] = _parameters(member) if callable(member) else None
    return found


def names():
    """Each public name, with its parameters if it can be called."""
    plan = gs.plan(100, 2**32, 0.1)
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (gs, audit, distributed, study)
        for name in module.__all__
    }
    for reached in (plan.stages[0], plan.proved_expansion(), examples()["result"].trace[0]):
        public[f"reached.{type(reached).__name__}"] = type(reached)
    found = {}
    for name, item in public.items():
        if inspect.isclass(item):
            found |= {f"{name}.{member}": shape for member, shape in _members(item).items()}
        else:
            found[name] = _parameters(item)
    return found


def flags():
    """Each command's flags and positional arguments."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {name}": {
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
            "values": action.nargs,
            "required": action.required,
        }
        for command, parser in [("", build_parser()), *commands.choices.items()]
        for action in parser._actions
        if not isinstance(action, argparse._SubParsersAction)
        for name in action.option_strings or [action.dest]
    }


def _run(command):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        assert main(command.split()) == 0
    return printed.getvalue()


def _fields(item, path=""):
    if isinstance(item, list):
        return _fields(item[0], f"{path}[]") if item else []
    if isinstance(item, dict):
        return [field for name in item for field in _fields(item[name], f"{path}.{name}")]
    return [f"{path}: {'number' if type(item) in (int, float) else type(item).__name__}"]


def _note_fields(found, command):
    first_line = _run(f"{command} --format json").splitlines()[0]
    found["json"][command] = _fields(json.loads(first_line))
    found["csv"][command] = _run(f"{command} --format csv").splitlines()[0].split(",")


def outputs():
    """The fields of JSON, the columns of CSV, and the plans that the command's defaults give."""
    found = {"json": {}, "csv": {}, "plans": {}}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("a.csv").write_text("k,n\n1,5\n2,-3\n")
        Path("b.csv").write_text("k,n\n1,9\n")
        for command in [*COMMANDS, "audit -k 2 -n 2^16 --search 2^10"]:
            found["json"][command] = _fields(json.loads(_run(f"{command} --format json")))
        for command in COMMANDS:
            found["csv"][command] = _run(f"{command} --format csv").splitlines()[0].split(",")
        for command in ("top a.csv", "diff a.csv b.csv"):
            _note_fields(found, f"{command} --key k --by n")
        Path("log.csv").write_text("t,k\n1770112800,a\n1770112860,b\n")
        _run("record log.csv --key k --time t --per 1m -o h.db")
        for command in ("top h.db --last 1m", "diff h.db --last 1m", "series h.db a"):
            _note_fields(found, command)
        found["json"]["info h.db"] = _fields(json.loads(_run("info h.db --format json")))
        for more in ("", "-n 2^32", "--keys int64", "--scheme compact", "--top-k"):
            _run(f"sketch a.csv -o a.gsk --key k {more}")
            found["plans"][more] = repr(dataclasses.asdict(gs.load("a.gsk").plan))
    return found


def examples():
    """The objects whose pickles are kept."""
    sketch = gs.Sketch(2, keys="text", key_bytes=8, tuning=gs.Tuning(b2=40), device="cpu")
    sketch.update(list(SIGNAL), list(SIGNAL.values()))
    return {"sketch": sketch, "plan": sketch.plan, "result": sketch.recover()}


def without_private(found):
    """A dataclass's private fields are no promise."""
    return {
        name: parameters and [p for p in parameters if not p[0].startswith("_")]
        for name, parameters in found.items()
        if "._" not in name or name.endswith("__")
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This plan has")
    target = Path(__file__).with_name("golden") / f"surface-{sys.argv[1]}"
    target.mkdir()  # fails if it exists
    for part in (names, flags, outputs):
        found = without_private(names()) if part is names else part()
        lines = (f"{json.dumps(name)}: {json.dumps(item)}" for name, item in found.items())
        (target / f"{part.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, item in examples().items():
        (target / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
