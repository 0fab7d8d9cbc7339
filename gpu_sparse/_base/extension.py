"""The compiled CPU extension, or the reason why it is missing."""

import importlib
from typing import Any

native: Any = None
problem = ""
try:
    native = importlib.import_module("gpu_sparse._native")
except ImportError as error:
    problem = str(error)
