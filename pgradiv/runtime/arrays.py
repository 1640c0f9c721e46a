"""The type of all arrays. It stands alone, so that the mesher's process can have it without MPI."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
