"""`python -m gpu_sparse` is the `gpu-sparse` command."""

from ._cli import entry

entry()
