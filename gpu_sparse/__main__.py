"""`python -m gpu_sparse` is the `gpu-sparse` command."""

from ._cli import main

raise SystemExit(main())
