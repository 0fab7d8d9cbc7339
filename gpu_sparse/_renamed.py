"""The names under which earlier releases pickled their classes and functions.

A pickle names the module that defined each one. These aliases let it load, though the module has
moved. An entry is never removed.
"""

import importlib
import sys
import types

#: Each module's name in a release, and its name now.
_MOVED = {
    "_decode.result": "_core.decode.result",
    "_plan.model": "_core.plan.model",
    "_plan.stage": "_core.plan.stage",
    "_plan.theory": "_core.plan.theory",
    "_query.functions": "_tabular.functions",
    "_sketch.sketch": "_sketches",
    "_sketch.window": "_sketches.window",
    "_support.threads": "_base.threads",
    "_word_cells.theorem": "_schemes.proved.theorem",
}


def register() -> None:
    """Make the old names importable."""
    for old, new in _MOVED.items():
        package = f"{__package__}.{old.partition('.')[0]}"
        sys.modules.setdefault(package, types.ModuleType(package))
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
