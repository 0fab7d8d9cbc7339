"""Two emulated GPUs that put off all work, and a memory pool that punishes an early free."""

import collections
import contextlib
import dataclasses
import itertools
import os
import threading
import weakref

import numpy as np

from .modules import SANITIZING

POISON = 0xA5
_POINTERS = itertools.count(0x1000, 0x10)


class OutOfMemoryError(MemoryError):
    pass


class Queue:
    """The work of one stream. It runs only when the host, or another queue that runs, waits for it.

    No queue is ordered with another except by events, not even that of the null stream.
    """

    def __init__(self):
        self._work, self.queued, self.finished = collections.deque(), 0, 0
        self.after = collections.Counter()  #: how much of each other queue this one waits for

    def push(self, action):
        self._work.append(action)
        self.queued += 1

    def run(self, until=None):
        while self.finished < (self.queued if until is None else until):
            self.finished += 1
            with np.errstate(all="ignore"):
                self._work.popleft()()


class Allocation:
    """Device memory. Queued work refers to this, and arrays to an owner whose death frees it."""

    def __init__(self, size, device, home):
        spare = 0 if SANITIZING else 256  # ASan must see the true end
        raw = np.full(size + spare, POISON, np.uint8)
        self.bytes = raw[-raw.ctypes.data % 256 if spare else 0 :][:size]
        self.device, self.home, self.uses = device, home, {}


class Owner:
    pass


class _Current(threading.local):
    def __init__(self):
        self.device, self.streams = 0, {}


@dataclasses.dataclass
class Cost:
    """What some calls cost. `kernels` has the counts of modules.py by kernel, and `launches`."""

    synchronisations: int = 0
    operations: int = 0  #: CuPy's own kernels, fills and copies within a device
    uploaded: int = 0
    downloaded: int = 0
    kernels: dict = dataclasses.field(
        default_factory=lambda: collections.defaultdict(collections.Counter)
    )

    def total(self, count):
        return sum(counts[count] for counts in self.kernels.values())


@dataclasses.dataclass
class Machine:
    """The state of the devices, and a log of what was done to them."""

    reverse: bool = False  #: run threads and blocks in falling order
    traced: bool = False  #: see runtime.cpp
    edit: object = None  #: changes a kernel's source before it is compiled
    capacity: float = float("inf")  #: bytes of memory on each device
    processors: int = 1
    capability: str = "80"
    allocations_left: float = float("inf")

    def __post_init__(self):
        self.current, self.lock, self.cost = _Current(), threading.RLock(), Cost()
        self.in_use, self.launches = collections.Counter(), []  # by device; (name, device, stream)
        self.queues, self.allocations = collections.defaultdict(Queue), weakref.WeakSet()
        self._pool, self._freed, self._process = collections.defaultdict(list), [], None

    def start(self):
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise RuntimeError("cudaErrorInitializationError: initialization error")

    def stream(self):
        return self.current.streams.get(self.current.device) or Stream(null=True)

    def push(self, action, allocations=(), queue=None):
        """Queue work on the current stream."""
        with self.lock:
            self._settle()
            queue = queue or self.stream().queue
            queue.push(action)
            for allocation in allocations:
                allocation.uses[queue] = queue.queued

    def wait(self, *queues, until=None):
        with self.lock:
            self._settle()
            self.cost.synchronisations += 1
            for queue in queues:
                queue.run(until)

    def allocate(self, size):
        """As in CuPy, memory goes back to the pool of the stream that it came from."""
        with self.lock:
            self._settle()
            device, home = self.current.device, self.stream().queue
            self.allocations_left -= 1
            if self.in_use[device] + size > self.capacity or self.allocations_left == -1:
                raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
            self.in_use[device] += size
            spare = self._pool.get((home, size))
            allocation, owner = spare.pop() if spare else Allocation(size, device, home), Owner()
            self.allocations.add(allocation)
            weakref.finalize(owner, self._free, allocation).atexit = False
            return allocation, owner

    def _free(self, allocation):
        self.in_use[allocation.device] -= len(allocation.bytes)
        self._freed.append(allocation)

    def _settle(self):
        """Poison freed memory in its home stream's order, and at once if that can do harm."""
        self.start()
        while self._freed:
            freed = self._freed.pop()
            home = freed.home
            if all(use <= queue.finished for queue, use in freed.uses.items()):
                freed.bytes.fill(POISON)
            home.push(lambda memory=freed.bytes: memory.fill(POISON))
            others = [(queue, use) for queue, use in freed.uses.items() if queue is not home]
            if any(use > max(queue.finished, home.after[queue]) for queue, use in others):
                home.run()
            if len(self._pool) > 200:
                self._pool.clear()
            self._pool[home, len(freed.bytes)].append(freed)

    @contextlib.contextmanager
    def counting(self):
        """Yields the `Cost` of a block, which is complete once the block has ended."""
        self.wait(*self.queues.values())
        cost = self.cost = Cost()
        yield cost
        self.cost = Cost()
        self.wait(*self.queues.values())


class State:
    machine = Machine()


class Event:
    def __init__(self, queue):
        self._queue, self._mark, self._after = queue, queue.queued, queue.after.copy()
        self.ptr = id(self)

    @property
    def done(self):
        return self._queue.finished >= self._mark

    def synchronize(self):
        State.machine.wait(self._queue, until=self._mark)


class Stream:
    def __init__(self, null=False, non_blocking=False, ptds=False):
        self.ptr = 0 if null else 2 if ptds else next(_POINTERS)
        self.device_id = State.machine.current.device

    @property
    def queue(self):
        thread = threading.current_thread() if self.ptr == 2 else None
        return State.machine.queues[self.device_id, self.ptr, thread]

    def record(self):
        State.machine.start()
        return Event(self.queue)

    def wait_event(self, event):
        queue = self.queue
        if queue is not event._queue:
            State.machine.push(lambda: event._queue.run(event._mark), queue=queue)
            queue.after |= event._after | collections.Counter({event._queue: event._mark})

    def synchronize(self):
        State.machine.wait(self.queue)

    def __enter__(self):
        streams = State.machine.current.streams
        self._outer, streams[self.device_id] = streams.get(self.device_id), self
        return self

    def __exit__(self, *error):
        State.machine.current.streams[self.device_id] = self._outer


class Device:
    def __init__(self, device=None):
        self.id = State.machine.current.device if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": State.machine.processors}

    @property
    def compute_capability(self):
        return State.machine.capability

    @property
    def mem_info(self):
        total = int(min(State.machine.capacity, 2**34))
        return total - State.machine.in_use[self.id], total

    def synchronize(self):
        machine = State.machine
        machine.wait(*(queue for key, queue in machine.queues.items() if key[0] == self.id))

    def __enter__(self):
        State.machine.start()
        self._outer, State.machine.current.device = State.machine.current.device, self.id
        return self

    def __exit__(self, *error):
        State.machine.current.device = self._outer
