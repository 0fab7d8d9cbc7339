"""Names for the kinds of array that the package handles.

CuPy, Arrow and SciPy ship no type information, so their aliases tell the reader what a value is,
and the type checker nothing.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

#: A NumPy array.
Host: TypeAlias = NDArray[Any]

#: A NumPy or CuPy array, whichever the backend in use works on.
Array: TypeAlias = Any

#: The module `numpy` or `cupy`, or the `sparse` module that goes with one.
ArrayModule: TypeAlias = Any

#: A sparse matrix of SciPy's, or of cupyx's on a GPU.
SparseMatrix: TypeAlias = Any

#: An Arrow array, chunked or not.
ArrowArray: TypeAlias = Any

#: The type of an Arrow array.
ArrowType: TypeAlias = Any

#: Keys or values in a form that has a length and can be sliced: a list, a NumPy, CuPy or Arrow
#: array, or one of the input layer's `Parts`, `Ragged` and `DeviceText`.
Column: TypeAlias = Any
