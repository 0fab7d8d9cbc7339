"""Released pickles. If this fails, fix the code: never the files in tests/golden/."""

import pickle
from pathlib import Path

import pytest

import gpu_sparse as gs

from pickles import MAKERS
from support import python, same

GOLDEN = Path(__file__).with_name("golden")


RELEASES = sorted(GOLDEN.glob("pickles-*"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def released(request):
    def load(name):
        if not (path := request.param / f"{name}.pickle").exists():
            pytest.skip("that release had no such object")
        return pickle.loads(path.read_bytes())

    return load


@pytest.mark.parametrize("name", ["tuning", "proof", "theorem"])
def test_sizes_and_proofs_equal_new_ones(released, name):
    old, new = released(name), MAKERS[name]()
    assert old == new and type(old) is type(new) and str(old) == str(new)


def test_a_window_keeps_its_panes_and_goes_on(released):
    window = released("window")
    assert same(window.sketch, MAKERS["window"]().sketch)
    assert window.recover().to_dict() == {"192.0.2.1": 9, "192.0.2.2": -7}
    window.advance()
    window.update("192.0.2.3", 1)
    assert window.recover().to_dict() == {"192.0.2.1": 4, "192.0.2.3": 1}


def test_a_result_keeps_its_unresolved_keys(released):
    key = released("unresolved").unresolved[0]
    assert (key.value, key.length) == (900, 16_000)


def test_a_top_k_merges_and_its_result_keeps_its_bounds(released):
    top_k, window, result, *classes = released("top_k")
    fresh = MAKERS["top_k"]()[0]
    assert (top_k + fresh).recover().to_dict() == {0: 20_000, 1: 10_000}
    window.update(5, 3)
    assert window.recover().to_dict() == {5: 3} and classes == [gs.TopK, gs.History]
    assert result.to_arrow().select(["key", "lower"]).to_pydict() == {
        "key": [0, 1],
        "lower": [10_000, 5000],
    }


def test_changes_keep_their_columns(released):
    assert released("changes").to_arrow() == MAKERS["changes"]().to_arrow()


def test_functions_and_classes_are_found_by_their_old_names(released):
    maker, *functions = released("callables")
    assert maker.func is gs.Sketch and functions == MAKERS["callables"]()[1:]


@pytest.mark.parametrize("name", ["window", "theorem"])
def test_a_pickle_loads_before_the_package_is_imported(name):
    path = GOLDEN / "pickles-0.3.0" / f"{name}.pickle"
    printed = python(f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')))")
    assert printed == f"{pickle.loads(path.read_bytes())}\n"
