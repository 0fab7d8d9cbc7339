"""The `gpu-sparse` command."""

import contextlib
import functools
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from .._tabular.feed import READER
from .output import say
from .parser import build_parser

USER_ERROR, INTERRUPTED, BROKEN_PIPE, TERMINATED = 2, 130, 141, 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is answered as Ctrl-C is."""


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    main = threading.current_thread() is threading.main_thread()
    if ours := main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _show_warning(said: set[str], message: object, *where: object, **more: object) -> None:
    if str(message) not in said:
        said.add(str(message))
        say(f"gpu-sparse: warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _terminable():
            warnings.showwarning = functools.partial(_show_warning, set())
            warnings.filterwarnings("always", "this mixes sketches")
            code: int = arguments.run(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        return TERMINATED if isinstance(stop, _Terminated) else INTERRUPTED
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


class _WithoutPandas:
    """Arrow would spend longer importing pandas, only to test types, than most files take."""

    def find_spec(self, name: str, *where: object, **more: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the command does without pandas", name=name)


def entry() -> NoReturn:
    """`main` as a whole process.

    A reader that was left behind may be inside C++ code, which aborts the process if Python ends
    the thread at shutdown. So with one alive, there is no shutdown.
    """
    if not any(given.startswith("--scheduler") for given in sys.argv):
        sys.meta_path.insert(0, _WithoutPandas())
    gc.freeze()  # the modules stay to the end, and searching them takes a tenth of a short command
    code = main()
    gc.freeze()  # so that Python does not search what is left as it exits
    if any(thread.name == READER for thread in threading.enumerate()):
        for stream in sys.stdout, sys.stderr:
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(code)
    sys.exit(code)
