"""Factors of one byte each: their logarithms in small steps, which is true to within 3 %."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from impostor.arrays import Floats

Byte: TypeAlias = Annotated[int, np.uint8]

LOG_STEP, _EVEN = 1 / 16, 128
FACTORS = np.exp((np.arange(256) - _EVEN) * LOG_STEP).astype(np.float32)  # by that byte


def as_bytes(logs: Floats) -> NDArray[np.uint8]:
    return np.ascontiguousarray((np.rint(logs / LOG_STEP) + _EVEN).clip(0, 255), np.uint8)
