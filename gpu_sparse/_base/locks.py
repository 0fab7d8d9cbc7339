"""Locks that survive fork(), and steps that Ctrl-C cannot split."""

import contextlib
import os
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from types import FrameType

_locks: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_registry = threading.RLock()
_held_for_fork: list[threading.RLock] = []


def new_lock() -> threading.RLock:
    """A lock that fork() waits for, so that a child never inherits half an update."""
    lock = threading.RLock()
    with _registry:
        _locks.add(lock)
    return lock


@contextlib.contextmanager
def holding(*locks: threading.RLock) -> Iterator[None]:
    """Hold several locks. Everyone takes them in one order, so nobody deadlocks."""
    with contextlib.ExitStack() as stack:
        for lock in sorted(locks, key=id):
            stack.enter_context(lock)
        yield


def _before_fork() -> None:
    # A thread may make a lock while it holds another, so never wait while holding anything.
    while True:
        _registry.acquire()
        held, busy = [_registry], None
        for lock in list(_locks):
            if not lock.acquire(blocking=False):
                busy = lock
                break
            held.append(lock)
        if busy is None:
            _held_for_fork[:] = held
            return
        for lock in held:
            lock.release()
        with busy:
            pass


def _after_fork() -> None:
    while _held_for_fork:
        _held_for_fork.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off the handlers of Ctrl-C and SIGTERM until the block ends, which must be soon."""
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    handlers: dict[int, Callable[[int, FrameType | None], object]] = {
        n: h for n in numbers if callable(h := signal.getsignal(n))
    }
    received: list[tuple[int, FrameType | None]] = []
    for number in handlers:
        signal.signal(number, lambda number, frame: received.append((number, frame)))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            number, frame = received[0]
            handlers[number](number, frame)
