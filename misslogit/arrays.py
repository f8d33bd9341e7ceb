"""The type of every array, whatever its shape and dtype."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
