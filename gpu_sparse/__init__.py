"""The heaviest keys and the largest changes of tables, signed streams and huge vectors.

`top` and `diff` read files and frames. `TopK` follows a stream, and `History` keeps one for each
period. `Sketch` is the linear measurement of Gilbert, Li, Porat and Strauss, "For-all Sparse
Recovery in Near-Optimal Time".

The names below and the modules `audit`, `distributed`, `study` and `torch` are public. Nothing
else is.
"""

from . import _renamed
from ._base.threads import get_threads, set_threads
from ._core.decode import Recovery
from ._core.plan import Plan, Tuning
from ._schemes.planner import plan
from ._sketches import Sketch, TopK, Window, from_bytes, load
from ._tabular.functions import diff, top
from ._tabular.history.history import History

_renamed.register()

__version__ = "0.4.0"

__all__ = [
    "History",
    "Plan",
    "Recovery",
    "Sketch",
    "TopK",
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
