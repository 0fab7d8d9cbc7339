"""What a plan is: its arguments, its stages, and what they prove."""

from .model import DTYPES, LAYOUTS, Fact, Plan, arguments
from .stage import Stage, Tuning

__all__ = ["DTYPES", "LAYOUTS", "Fact", "Plan", "Stage", "Tuning", "arguments"]
