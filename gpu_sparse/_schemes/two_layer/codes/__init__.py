"""Finite fields, the inner and outer codes, and the regular expanders that link nodes."""
