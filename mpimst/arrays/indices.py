"""The three ways to name a point, as types that mypy tells apart.

| type | names a point by | it holds for |
|---|---|---|
| `InputRows` | its row in the user's input | all that is read or written |
| `Positions` | its place among all ranks' points, once placement has ordered them | all that passes between ranks |
| `LocalIndices` | its place in one rank's arrays, where ghost rows follow the rank's own | that rank alone |

All three are int64 arrays, and any of them will do where `Ints` is asked for. Indexing, `take` and `reshape` keep the
type. Arithmetic and the fields of records lose it, and an `as_...` function says what such an array is, at no cost.
"""

from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:

    class InputRow(np.int64): ...

    class Position(np.int64): ...

    class LocalIndex(np.int64): ...

else:
    InputRow = Position = LocalIndex = np.int64

InputRows: TypeAlias = NDArray[InputRow]
Positions: TypeAlias = NDArray[Position]
LocalIndices: TypeAlias = NDArray[LocalIndex]


def narrowest_index(bound: int) -> type[np.signedinteger[Any]]:
    """The type in which to keep many indices below `bound`. Kernels and most primitives take only int64."""
    return np.int32 if bound < 2**31 else np.int64


def as_input_rows(indices: NDArray[Any]) -> InputRows:
    return cast(InputRows, indices)


def as_positions(indices: NDArray[Any]) -> Positions:
    return cast(Positions, indices)


def as_local_indices(indices: NDArray[Any]) -> LocalIndices:
    return cast(LocalIndices, indices)
