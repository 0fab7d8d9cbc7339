"""The input layer: users' arrays, lists and frames as checked keys and values."""
