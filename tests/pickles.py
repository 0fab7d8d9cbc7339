"""Objects whose pickles name private modules, beyond those that `surface.py` records.

``python tests/pickles.py VERSION`` records the installed package in tests/golden/pickles-VERSION.
A recorded folder is never written again.
"""

import functools
import pickle
import sys
from pathlib import Path

import gpu_sparse as gs


def _window():
    window = gs.Window(gs.Sketch(2, keys="ipv4", scheme="lean", device="cpu"), panes=2)
    window.update(["192.0.2.1", "192.0.2.2"], [5, -7])
    window.advance()
    window.update("192.0.2.1", 4)
    return window


def _unresolved():
    """A result with a heavy key that is too long for its sketch."""
    sketch = gs.Sketch(
        2, keys="text", key_bytes=1, scheme="lean", tuning=gs.Tuning(b2=256), device="cpu"
    )
    sketch.update(["x" * 16_000, "tea"], [900, 3])
    return sketch.recover()


def _top_k():
    """One that has let keys go."""
    top_k = gs.TopK(2, keys="uint32", memory=1000, device="cpu")
    top_k.update(range(100), [10_000 // (key + 1) for key in range(100)])
    return top_k


def _changes():
    import pyarrow as pa

    before, after = (pa.table({"item": ["tea"], "shop": [7], "n": [n]}) for n in (2, 9))
    return gs.diff(before, after, ["item", "shop"], "n")


#: By name, a function that makes each object.
MAKERS = {
    "window": _window,
    "tuning": lambda: gs.Tuning(b1=64, d2=5),
    "proof": lambda: gs.plan(10, 2**32, scheme="robust").proof(),
    "theorem": lambda: gs.plan(2, 2**32, scheme="proved").proof(),
    "unresolved": _unresolved,
    "top_k": lambda: [_top_k(), gs.Window(_top_k()), _top_k().recover(), gs.TopK, gs.History],
    "changes": _changes,
    # Task queues and configuration files pickle functions and classes by name.
    "callables": lambda: [
        functools.partial(gs.Sketch, k=3),
        *(gs.diff, gs.from_bytes, gs.get_threads, gs.load, gs.plan, gs.set_threads, gs.top),
    ],
}


if __name__ == "__main__":
    target = Path(__file__).with_name("golden") / f"pickles-{sys.argv[1]}"
    target.mkdir()  # fails if it exists
    for name, make in MAKERS.items():
        (target / f"{name}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
