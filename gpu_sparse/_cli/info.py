"""`info`: what a saved sketch or a folder of periods is, and what it measured."""

from argparse import Namespace
from typing import Any

from .._base.display import printable
from .._core.plan import arguments as arguments_of
from .._sketches.questions import joined, warn_if_mixed
from .._sketches.saved import header_in
from .._tabular.folder_locks import reading
from .._tabular.period_folder import Folder, is_history
from .._tabular.rows import times
from . import output

_ARGUMENTS = "k", "n", "eps", "keys", "key_bytes", "scheme", "seed", "dtype"


def run(arguments: Namespace) -> None:
    """Describe a file or a folder, from headers alone."""
    path, facts = arguments.file, dict[str, Any]()
    if is_history(path):
        with reading(path):
            folder = Folder(path)
            headers = list(map(header_in, folder.between(None, None).values()))
        facts = {"kind": "folder", "per": str(folder.periods), "periods": len(headers)}
        facts["zone"] = folder.periods.zone or "UTC"
        if headers:
            facts["since"] = times.written(min(folder.files))
            facts["until"] = times.written(folder.periods.after(max(folder.files)))
    else:
        headers = [header_in(path)]
        ledger = headers[0].ledger
        facts = {"kind": "TopK", "room": ledger.room} if ledger else {"kind": "Sketch"}
    questions = joined(*(header.questions for header in headers))
    warn_if_mixed(questions)

    if arguments.format == "json":
        given = arguments_of(headers[0].plan) if headers else {}
        plan = {name: given[name] for name in _ARGUMENTS if name in given}
        plan |= {name: str(plan[name]) for name in ("n", "seed") if name in plan}  # may pass 2^53
        asked = [question.as_fields() for question in questions]
        output.print_json(facts | {"questions": asked, "plan": plan})
        return
    for name, fact in facts.items():
        print(f"{name}: {fact}")
    for question in questions or ["not recorded"]:
        print(printable(f"measured: {question}"))
    if headers:
        print(headers[0].plan)
