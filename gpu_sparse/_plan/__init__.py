"""What a plan is: its arguments, its stages, the rules that size them, and what they prove."""

from .model import DTYPES, LAYOUTS, Plan, arguments
from .stage import Stage, Tuning

__all__ = ["DTYPES", "LAYOUTS", "Plan", "Stage", "Tuning", "arguments"]
