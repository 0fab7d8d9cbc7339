"""A result as a table, an array and a picture."""

import io

import matplotlib.figure
import numpy as np
import pytest

from support import sketch_of

HOSTILE = {"<script>x</script>": 9, "\x1b[2J\n": -7, r"$\broken{$": 5, "\u202eevil": 3}


def test_conversions():
    result = sketch_of({3: 2**60 + 1, 1: -4}, n=10, dtype="int64", scheme="compact").recover()
    assert result.keys.dtype == np.uint64 and result.values.dtype == np.int64
    assert [type(item) for pair in result.to_dict().items() for item in pair] == [int] * 4
    assert result.to_dense().tolist() == [0, -4, 0, 2**60 + 1, *[0] * 6]
    assert (result.to_sparse().toarray() == result.to_dense()).all()
    assert result.to_frame().to_dict("list") == {
        "key": [3, 1],
        "value": [2**60 + 1, -4],
        "error": [0, 0],
    }


def test_arrays_that_cannot_exist_are_refused():
    assert sketch_of({2**61: 1}, n=2**62).recover().to_sparse().coords[0].tolist() == [2**61]
    with pytest.raises(ValueError, match="to_sparse"):
        sketch_of({1: 1}, n=2**62).recover().to_dense()
    with pytest.raises(ValueError, match="to_frame"):
        sketch_of({1: 1}).recover().to_sparse()


def test_keys_stay_text_in_html_and_terminals():
    result = sketch_of(HOSTILE, keys="text", scheme="compact").recover()
    page, text = result._repr_html_(), repr(result)
    assert "<script>" not in page and "&lt;script&gt;x" in page
    assert "\x1b" not in text + page and "\u202e" not in text + page and r"\x1b[2J\n" in text


def drawn(result):
    axes = result.plot(matplotlib.figure.Figure().subplots())
    axes.figure.savefig(io.BytesIO())
    return axes


def test_a_plot_shows_values_intervals_and_threshold_with_keys_as_text():
    axes = drawn(sketch_of(HOSTILE, keys="text", scheme="compact").recover(3))
    assert [bar.get_width() for bar in axes.patches] == [9, -7, 5]
    assert axes.get_yticklabels()[2].get_text() == r"$\broken{$"
    assert {text.get_text() for text in axes.get_legend().get_texts()} == {
        "threshold",
        "95% interval",
    }
    assert [3, 3] in [list(line.get_xdata()) for line in axes.lines]


def test_long_and_empty_results_can_be_drawn():
    sketch = sketch_of({key: (-1) ** key * (key + 1) for key in range(100)}, 100)
    assert drawn(sketch.recover()).get_xlabel() == "rank" and "80 more" in repr(sketch.recover())
    assert drawn(sketch.empty_like().recover()).get_title() == "0 largest entries (exact)"
