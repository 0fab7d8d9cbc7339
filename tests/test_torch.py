"""The hook, under real DistributedDataParallel with gloo."""

import copy
import faulthandler
import importlib
import io
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("torch")]


@pytest.fixture(scope="module")
def torch(tmp_path_factory):
    """PyTorch, with a group of this process alone."""
    torch = pytest.importorskip("torch")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    meeting = f"file://{tmp_path_factory.mktemp('gloo')}/meeting"
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", meeting, rank=0, world_size=1)
    yield torch
    torch.distributed.destroy_process_group()


class Run:
    """A model of three parameters in several buckets, whose gradient is its input."""

    def __init__(self, torch, state=None, dtype="float32", **settings):
        from gpu_sparse.torch import SketchState, sketch_hook

        class Linear(torch.nn.ParameterList):
            def __call__(self, x):
                return (torch.cat(list(self)) * x).sum()

        self.torch, self.dtype = torch, getattr(torch, dtype)
        self.parts = Linear(torch.zeros(size, dtype=self.dtype) for size in (500, 1000, 1500))
        self.model = torch.nn.parallel.DistributedDataParallel(self.parts, bucket_cap_mb=0.001)
        self.state = state or SketchState(**{"k": 2, "compression": 5, "overdue": 0} | settings)
        self.model.register_comm_hook(self.state, sketch_hook)

    def step(self, entries):
        x = self.torch.zeros(3000, dtype=self.dtype)
        x[list(entries)] = self.torch.tensor(list(entries.values()), dtype=self.dtype)
        self.model.zero_grad()
        self.model(x).backward()
        sent = self.torch.cat([part.grad for part in self.parts])
        assert sent.dtype == self.dtype
        return {i: sent[i].item() for i in sent.nonzero().ravel().tolist()}


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_the_largest_entries_go_first_and_the_rest_follow(torch, dtype):
    run = Run(torch, dtype=dtype)
    assert run.step({3: 1, 700: -8, 2999: 4, 1600: 2, 40: 0.5}) == {700: -8, 2999: 4}
    assert run.step({3: 2}) == {3: 3, 1600: 2} and run.step({}) == {40: 0.5}
    assert run.step({}) == {} and 0.99 < 5 * run.state.bytes_per_step / (4 * 3000) <= 1


def test_overdue_entries_are_sent_too_and_nothing_is_lost_or_sent_twice(torch):
    run, gradient = Run(torch, overdue=0.5), {i: 1 + i % 7 for i in range(3000)}
    steps = [run.step(gradient)] + [run.step({}) for _ in range(9)]
    assert sorted(item for step in steps for item in step.items()) == list(gradient.items())
    assert max(map(len, steps)) <= 302 and 5 * run.state.bytes_per_step <= 4 * 3000


def test_two_processes_learn_and_end_with_equal_weights(torch, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    (result,) = importlib.import_module("training").compare(["sketch_hook"], 160).values()
    assert result["equal"] and result["curve"][-1] > 0.85


def test_momentum_builds_up_in_what_waits(torch):
    run = Run(torch, k=1, momentum=0.5)
    assert [run.step({1: 8, 2: 4}), run.step({}), run.step({})] == [{1: 8}, {2: 6}, {}]


@pytest.mark.parametrize(
    ("dtype", "bad"), [("float32", np.inf), ("float32", np.nan), ("float16", 60_000)]
)
def test_a_step_that_is_not_finite_leaves_the_state_alone(torch, dtype, bad):
    run = Run(torch, k=1, dtype=dtype)
    run.step({1: 16_384, 2: 8192})
    assert not np.isfinite(list(run.step({2: bad}).values())).all()
    assert run.step({}) == {2: 8192} and run.state.step == 2


def test_a_scaler_skips_that_step_and_its_new_scale_changes_nothing(torch):
    scaler = torch.amp.GradScaler("cpu", init_scale=4)
    run = Run(torch, k=1, scaler=scaler)
    optimiser = torch.optim.SGD(run.model.parameters(), 1)
    for first, second in (8, 3), (np.inf, 0), (0, 0):
        optimiser.zero_grad()
        scaler.scale(run.model(torch.tensor([first, second] + [0.0] * 2998))).backward()
        scaler.step(optimiser)
        scaler.update()
    assert scaler.get_scale() == 2 and run.parts[0][:3].tolist() == [-8, -3, 0]


def test_the_state_goes_into_a_checkpoint(torch):
    run = Run(torch, momentum=0.5, overdue=0.1)
    for _ in range(3):
        run.step({3: 1, 700: -8, 2999: 4, 1600: 2, 40: 0.5})
    file = io.BytesIO()
    torch.save(run.state.state_dict(), file)
    loaded = Run(torch, momentum=0.5, overdue=0.1)
    pickled = Run(torch, pickle.loads(pickle.dumps(run.state)))
    loaded.state.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    expected = [run.step({}) for _ in range(3)]
    assert all([other.step({}) for _ in range(3)] == expected for other in (loaded, pickled))
    with pytest.raises(ValueError, match="other parameters"):
        run.state.load_state_dict(copy.copy(run.state.state_dict()) | {"sizes": [3000]})


def test_a_model_too_small_for_the_settings_is_named(torch):
    with pytest.raises((ValueError, RuntimeError), match="lower k or compression"):
        Run(torch, k=500).step({1: 1})


def test_tensors_of_any_shape_and_precision_are_dense_vectors(torch):
    sketch = gs.Sketch(3, 100, scheme="scan")
    sketch.update_dense(torch.tensor([[0, 2], [3, 0]], dtype=torch.bfloat16, requires_grad=True).T)
    assert sketch.recover().to_dict() == {1: 3, 2: 2}


def test_the_released_arguments_and_defaults_remain(torch):
    from gpu_sparse.torch import SketchState

    state = SketchState(5)
    assert (state.compression, state.momentum, state.overdue, state.seed) == (20, 0, 0.6, 0)
    named = {"momentum": 0.5, "overdue": 0.1, "process_group": None, "scaler": None, "seed": 3}
    assert vars(SketchState(5, 8, **named)).items() >= (named | {"k": 5, "compression": 8}).items()
    assert {"step", "sizes", "unsent", "velocity", "pace", "age"} <= set(state.state_dict())


def two_heads(torch, **settings):
    """Two parameters, of which a step uses one. Its gradient is the input."""
    from gpu_sparse.torch import SketchState, sketch_hook

    class Heads(torch.nn.ParameterList):
        def __call__(self, x, head):
            return (self[head] * x).sum()

    heads = Heads(torch.zeros(1000) for _ in range(2))
    model = torch.nn.parallel.DistributedDataParallel(
        heads, bucket_cap_mb=0.001, find_unused_parameters=True, **settings
    )
    model.register_comm_hook(state := SketchState(2, 5), sketch_hook)
    return model, heads, state


@pytest.mark.parametrize("none", [True, False])
@pytest.mark.parametrize("view", [True, False])
def test_parameters_that_a_step_does_not_use_lose_nothing(torch, view, none):
    model, heads, state = two_heads(torch, gradient_as_bucket_view=view)
    optimiser = torch.optim.SGD(heads, 1)
    for step in range(8):
        optimiser.zero_grad(set_to_none=none)
        model(torch.full((1000,), float(step < 4)), step % 2).backward()
        optimiser.step()
    applied, waiting = -sum(head.sum() for head in heads), state.state_dict()["unsent"].sum()
    assert applied + waiting == 4000 and applied > 1000


@pytest.mark.parametrize("head", [0, 1])
def test_skipped_buckets_do_not_hang(torch, head):
    model, heads, _ = two_heads(torch, skip_all_reduce_unused_params=True)
    faulthandler.dump_traceback_later(60, exit=True)
    model(torch.ones(1000), head).backward()
    faulthandler.cancel_dump_traceback_later()
    assert heads[head].grad.sum() > 0 and heads[1 - head].grad is None


def test_the_floor_of_the_pace_does_not_depend_on_the_threads(torch):
    from gpu_sparse.torch import SketchState

    values, paces = torch.randn(10**6, generator=torch.Generator().manual_seed(0)) ** 5, []
    for threads in 2, 3, 7, 1:
        torch.set_num_threads(threads)
        state = SketchState(1)
        state._pace, state._age = torch.full_like(values, np.inf), torch.ones_like(values)
        state._note_sent(torch.arange(len(values)), values)
        paces.append(state._pace)
    assert all(map(paces[0].equal, paces))


def test_a_state_that_another_rank_lacks_is_refused(torch, monkeypatch):
    run, reduce = Run(torch), torch.distributed.all_reduce
    run.step({1: 1})

    def with_a_fresh_rank(tensor, op=None, group=None):
        return tensor.clamp_(min=0) if op == torch.distributed.ReduceOp.MAX else reduce(tensor)

    monkeypatch.setattr(torch.distributed, "all_reduce", with_a_fresh_rank)
    with pytest.raises(RuntimeError, match="steps from 0 to 1"):
        run.step({1: 1})


def test_clipping_and_adam_get_a_warning_and_plain_sgd_none(torch, recwarn):
    for kind, limit, message in ("SGD", 99, ""), ("SGD", 1, "clipped"), ("AdamW", 99, "Adam"):
        run = Run(torch, momentum=0.9)
        run.step({1: 8})
        torch.nn.utils.clip_grad_norm_(run.parts, limit)
        getattr(torch.optim, kind)(run.parts, 0.1).step()
        said = [str(w.message) for w in recwarn if "sketch_hook" in str(w.message)]
        assert [message in text for text in said] == [True] * bool(message)
        recwarn.clear()


def test_overdue_entries_are_chosen_without_a_single_block_selection(torch, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "kthvalue", None)
    assert len(Run(torch, overdue=0.5).step(dict.fromkeys(range(3000), 1))) == 302


@pytest.mark.parametrize("reentrant", [True, False])
def test_a_checkpoint_takes_one_step_and_loses_nothing(torch, reentrant):
    from torch.utils.checkpoint import checkpoint

    from gpu_sparse.torch import SketchState, sketch_hook

    class Checkpointed(torch.nn.ParameterList):
        def __call__(self, x):
            for part in self:
                x = checkpoint(part.add, x, use_reentrant=reentrant)
            return x.sum()

    parts = Checkpointed(torch.zeros(1000) for _ in range(3))
    model = torch.nn.parallel.DistributedDataParallel(parts, bucket_cap_mb=0.001)
    state, applied = SketchState(2, 5), 0
    model.register_comm_hook(state, sketch_hook)
    for _ in range(4):
        model.zero_grad()
        model(torch.zeros(1000, requires_grad=True)).backward()
        applied += sum(part.grad.sum() for part in parts)
    assert state.step == 4
    assert applied + state.state_dict()["unsent"].sum() == 4 * 3000


def test_a_tensor_that_keeps_its_sign_aside_counts_with_it(torch):
    values = torch.tensor([1 + 2j, 5 - 3j]).conj().imag
    assert values.is_neg()
    sketch = gs.Sketch(4, 10, scheme="lean", device="cpu")
    sketch.update([4, 5], values)
    sketch.update_dense(values)
    assert sketch.recover().to_dict() == {0: -2, 1: 3, 4: -2, 5: 3}
