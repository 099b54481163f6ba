"""Short names for the kinds of array, and arrays of records, whose fields have names.

A record is declared as a class with annotations, which is never instantiated. Kernels read its
fields as attributes, `walkers[0].cell`, and other code reads whole columns, `walkers["cell"]`.
"""

from functools import cache
from typing import Any, Protocol, TypeVar, get_type_hints, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]

T_co = TypeVar("T_co", covariant=True)


class Records(Protocol[T_co]):
    @overload
    def __getitem__(self, index: str) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, index: slice) -> "Records[T_co]": ...
    @overload
    def __getitem__(self, index: int | tuple[int, ...]) -> T_co: ...
    def __len__(self) -> int: ...
    @property
    def shape(self) -> tuple[int, ...]: ...


@cache
def dtype_of(record: type) -> np.dtype[np.void]:
    """A field is an `int`, `float` or `bool`, or is `Annotated` with its numpy type and shape."""
    hints = get_type_hints(record, include_extras=True)
    fields = [(name, getattr(hint, "__metadata__", [hint])[0]) for name, hint in hints.items()]
    return np.dtype(fields, align=True)


def records(record: type, shape: int | tuple[int, ...], **columns: object) -> Any:
    """An array of `record`, which is zero but for the `columns` given."""
    array = np.zeros(shape, dtype_of(record))
    for name, column in columns.items():
        array[name] = column
    return array


def index_in(ordered: Ints, values: Ints) -> NDArray[np.intp]:
    """Where each value stands in `ordered`, or −1."""
    if not len(ordered):
        return np.full(len(values), -1)
    at = ordered.searchsorted(values).clip(max=len(ordered) - 1)
    return np.where(ordered[at] == values, at, -1)
