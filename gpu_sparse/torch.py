"""Experimental: sketched gradients for DistributedDataParallel. Needs the `torch` extra.

Each step, every rank adds its gradient to what it has not sent yet, and sketches that. The sketches
are all-reduced, k entries are recovered, and their exact sums are all-reduced and applied. The rest
waits for later steps. It follows Ivkin et al. (2019), "Communication-efficient Distributed SGD with
Sketching". It has run on CPUs with gloo, and never on a GPU. It works with plain SGD and no
clipping. PyTorch's own PowerSGD hook trains better at the same compression.

A small sketch of a flat gradient finds few of the heavy entries, and the others grow stale until
training diverges. So each step also sends the entries that are most overdue: how fast each grew
before it was last sent, times how long it has waited. All ranks know those, so they cost no keys.
"""

import contextlib
import copy
import dataclasses
import math
import warnings
import weakref
from typing import Any

try:
    import torch
    import torch.distributed as dist
    from torch.optim.optimizer import register_optimizer_step_pre_hook
except ImportError:
    raise ImportError("gpu_sparse.torch needs PyTorch: install gpu_sparse's torch extra") from None

from . import Plan, Sketch, plan
from ._base.checks import integer, real

__all__ = ["SketchState", "sketch_hook"]

_SETTINGS = ("k", "compression", "momentum", "overdue", "seed")
_FLAGS = 3  # numbers by which the ranks agree on a step
_WATCHED = 200  # steps in which the optimiser is watched
_SAVED = ("step", "_sizes", "_unsent", "_velocity", "_pace", "_age")


class SketchState:
    """What `sketch_hook` keeps on one rank. Give each model its own.

    Args:
        k: the entries of the gradient that a step recovers from the sketch.
        compression: how many times fewer bytes a step sends than the gradients in float32.
        momentum: applied before sketching. With it, leave the optimiser's own at zero.
        overdue: the share of the bytes spent on overdue entries. With 0, a step applies only k.
        process_group: as given to DistributedDataParallel.
        scaler: a `GradScaler`, if there is one, so that a change of scale alters nothing.
        seed: of the first step's Φ. Every step has another.
    """

    def __init__(
        self,
        k: int,
        compression: float = 20,
        *,
        momentum: float = 0.0,
        overdue: float = 0.6,
        process_group: Any = None,
        scaler: Any = None,
        seed: int = 0,
    ) -> None:
        self.k = integer("k", k, 1, 2**30)
        self.compression = real("compression", compression, 1, 1e9)
        self.momentum = real("momentum", momentum, 0, 1)
        self.overdue = real("overdue", overdue, 0, 1)
        self.seed = integer("seed", seed, 0, 2**64 - 1)
        self.process_group, self.scaler = process_group, scaler
        self.step = 0  #: steps that were applied
        self._sizes: list[int] = []  # of the parameters, in the order in which they first came
        self._unsent, self._velocity = torch.zeros(0), torch.zeros(0)
        self._pace, self._age = torch.zeros(0), torch.zeros(0)  # the same on every rank
        self._places: dict[int, torch.Tensor] = {}  # the parameters in that order, by their ids
        self._sent = 0.0  # the norm of the last step, until an optimiser has seen it
        self._plan: Plan | None = None
        self._waiting: list[tuple[Any, Any]] = []  # this step's buckets and their futures

    @property
    def bytes_per_step(self) -> int:
        """What a rank gives to collectives in a step: the sketch, flags, k keys and the values.

        It is 0 until the first step has shown the model's size.
        """
        return (
            4 * (self._plan.rows + _FLAGS + 2 * self.k + self._extra(sum(self._sizes)))
            if self._plan
            else 0
        )

    def state_dict(self) -> dict[str, Any]:
        """This rank's state, as tensors and numbers. Each rank has its own."""
        return {name.lstrip("_"): copy.deepcopy(getattr(self, name)) for name in _SAVED}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Continue from `state_dict`, with the same model under the same DDP settings."""
        parts = {name: copy.deepcopy(saved[name.lstrip("_")]) for name in _SAVED}
        if self._places and parts["_sizes"] and parts["_sizes"] != self._sizes:
            raise ValueError("the saved state is of a model with other parameters")
        vars(self).update(parts, _places=self._places if parts["_sizes"] else {})

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the process group and the scaler, which must be set again."""
        return {"settings": {name: getattr(self, name) for name in _SETTINGS}} | self.state_dict()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        SketchState.__init__(self, **saved["settings"])
        self.load_state_dict(saved)

    def _gradients(self, buckets: list[Any]) -> list[torch.Tensor]:
        """Flat views into the buckets, in a fixed order: DDP regroups them after the first step."""
        views = {
            id(parameter): view
            for bucket in buckets
            for parameter, view in zip(
                bucket.parameters(),
                bucket.buffer().split([p.numel() for p in bucket.parameters()]),
                strict=True,
            )
        }
        if not self._places:
            sizes = [view.numel() for view in views.values()]
            if self._sizes and self._sizes != sizes:
                raise ValueError("the saved state is of a model with other parameters")
            self._plan, self._sizes = self._planned(sum(sizes)), sizes
            self._places = {id(p): p for bucket in buckets for p in bucket.parameters()}
            watch = weakref.WeakMethod(self._watch)
            handle = register_optimizer_step_pre_hook(
                lambda used, *_: (watch() or id)(used) and None
            )
            weakref.finalize(self, handle.remove)
        if not views.keys() <= self._places.keys():
            raise ValueError(
                "this SketchState belongs to another model, or skip_all_reduce_unused_params left "
                "out parameters that are now used; give each model its own"
            )
        return [views[i] if i in views else p.new_zeros(p.numel()) for i, p in self._places.items()]

    def _watch(self, optimiser: Any) -> None:
        """Before an optimiser's step, warn of what loses the entries that have waited."""
        stepped = (p for group in optimiser.param_groups for p in group["params"])
        if not (
            self._sent and self.step <= _WATCHED and any(id(p) in self._places for p in stepped)
        ):
            return
        sent, self._sent = self._sent, 0.0
        if any("betas" in group for group in optimiser.param_groups):
            warnings.warn("sketch_hook trains badly with Adam and its kin; use SGD", stacklevel=4)
        norms = [float(p.grad.float().norm()) for p in self._places.values() if p.grad is not None]
        if self.momentum and math.hypot(*norms) < 0.9 * sent:
            warnings.warn(
                "the gradients were clipped or scaled down after sketch_hook, which loses what has "
                "built up in them; drop the clipping, or give any GradScaler to SketchState",
                stacklevel=4,
            )

    def _extra(self, n: int) -> int:
        return int(self.overdue * n / self.compression)

    def _planned(self, n: int) -> Plan:
        rows = int(n / self.compression) - self._extra(n) - 2 * self.k - _FLAGS
        if rows < max(self.k, 64):
            raise ValueError(
                f"{n:,} parameters at compression {self.compression:g} leave no room to sketch "
                f"k = {self.k:,} of them; lower k or compression"
            )
        return plan(self.k, n, scheme="scan", dtype="float32", rows=rows)

    def _exchange(self, buckets: list[Any]) -> None:
        """Replace the gradients with the step's k entries, or all with NaN to have it skipped."""
        views = self._gradients(buckets)
        scale = self.scaler.get_scale() if self.scaler is not None else 1.0
        velocity = torch.cat([view.float() for view in views]) / scale
        if len(self._velocity):
            velocity += self.momentum * self._velocity.to(velocity.device)
        unsent = (
            velocity + self._unsent.to(velocity.device) if len(self._unsent) else velocity.clone()
        )

        step, keys = torch.full_like(unsent, math.nan), self._heavy_keys(unsent)
        if keys is not None:
            keys = self._with_overdue(keys, unsent)
            values = unsent[keys] / dist.get_world_size(self.process_group)
            dist.all_reduce(values, group=self.process_group)
            step.zero_()[keys] = values * scale
        for view, part, p in zip(
            views, step.split(self._sizes), self._places.values(), strict=True
        ):
            _deliver(p, view.copy_(part))
        # A half-precision gradient can overflow only now, and then it does on every rank.
        if keys is not None and all(bool(bucket.buffer().isfinite().all()) for bucket in buckets):
            unsent[keys] = velocity[keys] = 0
            self._unsent, self._velocity = unsent, velocity if self.momentum else torch.zeros(0)
            self._note_sent(keys, values)
            self.step, self._sent = self.step + 1, float(values.norm())

    def _with_overdue(self, keys: torch.Tensor, unsent: torch.Tensor) -> torch.Tensor:
        if not self.overdue:
            return keys
        if not len(self._age):  # an entry that was never sent is the most overdue
            self._pace, self._age = torch.full_like(unsent, math.inf), torch.ones_like(unsent)
        self._pace, self._age = self._pace.to(unsent.device), self._age.to(unsent.device)
        due = self._pace * self._age
        due[keys] = -1
        # Ties go by position, so that every rank picks the same entries.
        count = self._extra(len(due))
        bar = due.topk(count + 1, sorted=False).values.min()
        above, tied = (due > bar).nonzero().ravel(), (due == bar).nonzero().ravel()
        return torch.cat([keys, above, tied[: count - len(above)]])

    def _note_sent(self, keys: torch.Tensor, values: torch.Tensor) -> None:
        if self.overdue:
            old, new = self._pace[keys], values.abs() / self._age[keys]
            pace = torch.where(old.isinf(), new, (old + new) / 2)
            # An entry that has always been zero may wake up, so it too falls due in the end.
            self._pace[keys] = pace.maximum(_mean(pace) / 128)
            self._age[keys] = 0
            self._age += 1

    def _heavy_keys(self, unsent: torch.Tensor) -> torch.Tensor | None:
        """The heaviest entries of the sum over the ranks, or `None` if any rank's is not finite."""
        assert self._plan is not None
        group, device = self.process_group, str(unsent.device) if unsent.is_cuda else "cpu"
        sketch = Sketch.from_plan(
            dataclasses.replace(self._plan, seed=(self.seed + self.step) % 2**64), device
        )
        # With this much room, no sum over the ranks can overflow either.
        finite = float(unsent.abs().sum()) * dist.get_world_size(group) < 1e34
        flags = unsent.new_tensor([not finite, self.step, -self.step], dtype=torch.int32)
        dist.all_reduce(flags, dist.ReduceOp.MAX, group)
        if flags[1] != -flags[2]:
            raise RuntimeError(
                f"the ranks' SketchStates are at steps from {-int(flags[2])} to {int(flags[1])}; "
                "save and restore the state of every rank"
            )
        if flags[0]:
            return None
        sketch.update_dense(unsent)
        y = torch.from_dlpack(sketch.measurements)
        dist.all_reduce(y, group=group)
        # One rank decides, since sums on a GPU may differ in their last bits from rank to rank.
        keys = torch.full((self.k,), -1, dtype=torch.int32, device=unsent.device)
        if dist.get_rank(group) == 0:
            found = sketch.with_measurements(y).recover(fill=True).keys
            keys[: len(found)] = torch.from_numpy(found.astype("int32"))
        dist.broadcast(keys, 0 if group is None else dist.get_global_rank(group, 0), group)
        return keys[keys >= 0].long()

    def _after_backward(self) -> None:
        """Finish the step, unless this was only an inner pass, as a reentrant checkpoint makes."""
        if torch._C._current_autograd_node() is None:
            self._finish()

    def _finish(self) -> None:
        """Exchange the buckets that wait, if any do."""
        waiting, self._waiting = self._waiting, []
        if waiting:
            with torch.no_grad():
                self._exchange([bucket for bucket, _ in waiting])
        for bucket, promise in waiting:
            promise.set_result(bucket.buffer())


def _mean(sizes: torch.Tensor) -> torch.Tensor:
    """Summed as integers, so that it has the same bits on any number of threads."""
    unit = (sizes.max() / 2**20).clamp(min=torch.finfo(sizes.dtype).tiny)
    return (sizes / unit).long().sum() / len(sizes) * unit


def _deliver(parameter: torch.Tensor, flat: torch.Tensor) -> None:
    """Set a gradient, since DDP discards that of a parameter which no rank used in this step."""
    shaped = flat.as_strided(parameter.shape, torch.empty_like(parameter).stride())
    if parameter.grad is not None:
        parameter.grad.copy_(shaped)
    elif flat.any():
        parameter.grad = shaped


def sketch_hook(state: SketchState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """A hook for `DistributedDataParallel.register_comm_hook`, with a `SketchState`.

    The k entries are chosen over the whole model, so all buckets finish with the last.
    """
    buffer = bucket.buffer()
    if buffer.is_sparse:
        raise TypeError("sketch_hook needs dense gradients; pass sparse=False to the embedding")
    future: torch.futures.Future[torch.Tensor] = torch.futures.Future(
        devices=[buffer.device] if buffer.is_cuda else None
    )
    state._waiting = [*state._waiting[: bucket.index()], (bucket, future)]
    if bucket.is_last():
        state._finish()
    else:
        # With skip_all_reduce_unused_params the last bucket may never come. This runs at the end
        # of the backward pass, before DDP waits. Under `Join` there is no such pass.
        with contextlib.suppress(RuntimeError):
            torch.autograd.Variable._execution_engine.queue_callback(state._after_backward)
    return future
