"""What every recovery has: x̂ and its residual, the loop of rounds, intervals and the result."""

from .approximation import Approximation, point_estimates
from .decoder import Candidates, Decoder, Names, Precision
from .result import Recovery

__all__ = [
    "Approximation",
    "Candidates",
    "Decoder",
    "Names",
    "Precision",
    "Recovery",
    "point_estimates",
]
