"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

#: A NumPy array.
Host: TypeAlias = NDArray[Any]

#: A NumPy or CuPy array, whichever the backend in use works on.
Array: TypeAlias = Any
