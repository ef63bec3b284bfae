"""Keeps numbers on the device inside a parameter group that scripts may log as JSON."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor


class DeviceNumbers(tuple[float, ...]):
    """Holds a tensor, and reads it from the device only for code that iterates over the tuple."""

    tensor: Tensor

    def __new__(cls, values: Any) -> Any:
        if not isinstance(values, Tensor):  # a framework that maps over collections rebuilds them
            return tuple(values)
        self = super().__new__(cls, [0.0] * values.numel())
        self.tensor = values
        return self

    def __iter__(self) -> Iterator[float]:
        return iter(self.tensor.tolist())

    def __getitem__(self, index: Any) -> Any:
        return tuple(iter(self))[index]

    def __eq__(self, other: object) -> bool:
        return tuple(iter(self)) == other

    def __repr__(self) -> str:
        return repr(self.tensor.tolist())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.tensor.__reduce_ex__(protocol)  # which loads with weights_only=True

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return DeviceNumbers(copy.deepcopy(self.tensor, memo))
