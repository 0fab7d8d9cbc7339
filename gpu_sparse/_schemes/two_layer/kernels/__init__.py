"""The loops of two layers, on each backend."""
