"""One module a scheme: its sizes, its stages, and how it finds candidates."""

from .._core.backends import Backend
from .._core.phi import Phi
from .._core.plan import Plan
from .base import Scheme
from .lean.scheme import Lean
from .proved.scheme import Proved
from .two_layer.compact import Compact
from .two_layer.expander import Expander
from .two_layer.paper import Paper
from .two_layer.robust import Robust
from .two_layer.scan import Scan

__all__ = ["SCHEMES", "Scheme", "kernel_marks", "phi_of", "scheme_of"]

SCHEMES: dict[str, Scheme] = {
    s.name: s for s in (Expander(), Paper(), Compact(), Scan(), Robust(), Lean(), Proved())
}


def scheme_of(plan: Plan) -> Scheme:
    """The scheme that made a plan."""
    return SCHEMES[plan.scheme]


def phi_of(plan: Plan, backend: Backend) -> Phi:
    """A plan's Φ on a backend."""
    return scheme_of(plan).family(plan)(plan, backend, scheme_of(plan))


def kernel_marks(plan: Plan) -> frozenset[object]:
    """Plans that share more of these marks share more kernels."""
    return frozenset([scheme_of(plan).family(plan), *(stage.kind for stage in plan.stages)])


Plan._family = lambda plan: scheme_of(plan).family(plan)
