"""Sparse recovery: measure a huge vector or a signed stream, and get its largest entries back.

It implements Gilbert, Li, Porat and Strauss, "For-all Sparse Recovery in Near-Optimal Time".
The names below and the modules `audit`, `distributed`, `study` and `torch` are public. Nothing
else is.
"""

from ._decode import Recovery
from ._plan import Plan, Tuning
from ._query.functions import diff, top
from ._schemes.planner import plan
from ._sketch import Sketch, Window, from_bytes, load
from ._support.threads import get_threads, set_threads

__version__ = "0.3.0"

__all__ = [
    "Plan",
    "Recovery",
    "Sketch",
    "Tuning",
    "Window",
    "diff",
    "from_bytes",
    "get_threads",
    "load",
    "plan",
    "set_threads",
    "top",
]
