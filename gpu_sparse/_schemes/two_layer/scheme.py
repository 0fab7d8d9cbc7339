"""What the schemes of two layers share."""

from ..._core.phi import Phi
from ..._core.plan import Plan
from ..base import Scheme
from .phi import TwoLayers


class TwoLayerScheme(Scheme):
    """A scheme whose Φ has the paper's two layers."""

    def family(self, plan: Plan) -> type[Phi]:
        return TwoLayers
