"""The one interface to Φ, which each family implements; and the search of one who knows Φ."""

from .phi import Phi

__all__ = ["Phi"]
