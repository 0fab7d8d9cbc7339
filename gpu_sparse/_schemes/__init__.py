"""One module a scheme: its sizes, its stages, and how it finds candidates."""

from .._plan import Plan
from .base import Scheme
from .compact import Compact
from .expander import Expander
from .lean import Lean
from .paper import Paper
from .robust import Robust
from .scan import Scan

__all__ = ["SCHEMES", "Scheme", "scheme_of"]

SCHEMES: dict[str, Scheme] = {
    s.name: s for s in (Expander(), Paper(), Compact(), Scan(), Robust(), Lean())
}


def scheme_of(plan: Plan) -> Scheme:
    """The scheme that made a plan."""
    return SCHEMES[plan.scheme]
