import pickle

import pytest

import gpu_sparse as gs

from support import same, sketch_of


def test_it_holds_the_last_panes_and_nothing_of_its_template():
    window = gs.Window(sketch_of({"template": 1}, scheme="lean", keys="text"), panes=3)
    for day in range(5):
        window.advance()
        window.update(["all", f"day {day}"], [1, 10 + day])
    window.sketch.update("all", 100)
    for copy in (window, pickle.loads(pickle.dumps(window))):
        assert copy.recover().to_dict() == {"day 4": 14, "day 3": 13, "day 2": 12, "all": 3}
    assert window.recover(1).keys.tolist() == ["day 4"] and "3 panes" in repr(window)


def test_an_expired_pane_leaves_no_rounding(device):
    window = gs.Window(gs.Sketch(10, scheme="lean", device=device), panes=2)
    window.update([1, 2], [1e18, 0.1])
    for _ in range(2):
        window.advance()
        window.update(1, 3)
    assert same(window.sketch, sketch_of({1: 6}, scheme="lean"))
    assert window.recover().exact and window.recover().errors.tolist() == [0]


def test_bad_arguments():
    with pytest.raises(TypeError, match="template must be"):
        gs.Window(gs.plan(1))
    for panes, message in (0, "panes must be"), (2**20, "too large for this machine"):
        with pytest.raises(ValueError, match=message):
            gs.Window(gs.Sketch(1, device="cpu"), panes)
