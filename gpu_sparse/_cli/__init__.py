"""The `gpu-sparse` command."""

import contextlib
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .feed import READER
from .listing import INTERRUPTED
from .output import say
from .parser import build_parser

USER_ERROR, BROKEN_PIPE = 2, 141


def _show_warning(message: object, *where: Any, **more: Any) -> None:
    say(f"gpu-sparse: warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code: int = arguments.run(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return BROKEN_PIPE
    except OSError as error:
        named = f"{error.filename}: {error.strerror}" if error.filename else error
        say(f"gpu-sparse: error: {named}")
        return USER_ERROR
    except (ValueError, OverflowError, MemoryError, ImportError) as error:
        say(f"gpu-sparse: error: {error or 'out of memory'}")
        return USER_ERROR
    return code


def entry() -> NoReturn:
    """`main` as a whole process.

    A reader that was left behind may be inside C++ code, which aborts the process if Python ends
    the thread at shutdown. So with one alive, there is no shutdown.
    """
    code = main()
    if any(thread.name == READER for thread in threading.enumerate()):
        for stream in sys.stdout, sys.stderr:
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(code)
    sys.exit(code)
