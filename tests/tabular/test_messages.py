"""The command words an error's options as flags, and Python as arguments. Data is left alone."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import gpu_sparse as gs
from gpu_sparse._base.messages import option
from gpu_sparse._tabular import functions
from gpu_sparse._tabular.errors import InputError

KEYED = {"key": "item", "weight": "n"}


def python_error(path, **arguments):
    with pytest.raises(ValueError) as error:
        gs.top(path, **arguments)
    return str(error.value)


def test_data_that_looks_like_a_flag_is_quoted_as_it_is(top):
    name = "--key.csv"
    Path(name).write_text("item,n\na,--bad-rows skip\n")
    said = "line 2: the weight '--bad-rows skip' is not a number"
    assert python_error(name, **KEYED) == f"{name}: {said}"
    assert said in top(None, name=f"./{name}").err
    assert "there is no column '--weight'" in python_error(name, key="--weight")


@pytest.mark.parametrize(
    ("contents", "flag", "argument"),
    [
        ("item,n\na,1,2\n", "see --bad-rows", "see bad_rows="),
        ("item,n\na,\n", "see --empty", "see empty="),
        ('item,n\na,"1,234"\n', "--decimal . or --decimal ,", 'decimal="." or decimal=","'),
        (b"item,n\n\xe9,1\n", "--encoding cp1252", 'encoding="cp1252"'),
        ("item,n\na,1\n(1 row)\n", "--odd-rows keep counts", 'odd_rows="keep" counts'),
    ],
)
def test_each_words_the_options_its_own_way(top, contents, flag, argument):
    assert flag in top(contents).err
    message = python_error("in.csv", **KEYED)
    assert argument in message and "--" not in message


def test_notes_are_worded_for_python_too(top):
    Path("in.txt").write_text("--key 1\n")
    with pytest.warns(UserWarning, match="split its lines at blanks; see delimiter=") as caught:
        assert gs.top("in.txt", "1", "2", no_header=True).to_dict() == {"--key": 1}
    assert caught[0].filename == __file__


def test_an_error_keeps_its_options_through_a_pickle_and_refuses_an_f_string():
    error = pickle.loads(pickle.dumps(InputError("see " + option("empty", "zero"))))
    assert str(error) == "see --empty zero"
    assert error.message.render(lambda named: named.name) == "see empty"
    with pytest.raises(TypeError):
        f"{error.message}"


def test_no_message_has_an_argument_of_top_written_out_as_a_flag():
    flags = "|".join(name.replace("_", "-") for name in (*functions._READING, "key", "weight"))
    for path in Path(functions.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not re.search(rf"--({flags})(?![-\w])", node.value), (path, node.lineno)
