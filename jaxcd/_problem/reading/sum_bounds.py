"""Reading what users say of the sum of the blocks: a total, a range or nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcd._problem.reading.constraints import check_bounds
from jaxcd._problem.reading.labels import Axis, aligned, first_labels
from jaxcd._problem.reading.numbers import as_count, as_limit, as_numbers, strong
from jaxcd._trees import is_traced

_OPEN = {"at_least": -np.inf, "at_most": np.inf}


class SumBounds(NamedTuple):
    given: Any  # the arrays, by the names of their arguments
    typed: list[Any]  # those that came with a dtype, and so have a say in the problem's
    shape: tuple[int, ...]  # of a block
    goods: Any  # their labels

    @classmethod
    def read(
        cls, total: Any, at_least: Any, at_most: Any, shape: Any, implied: tuple[int, ...]
    ) -> "SumBounds":
        """Read the arguments. `implied` is the shape of a block if nothing else tells it."""
        raw = {"total": total, "at_least": at_least, "at_most": at_most}
        raw = {name: value for name, value in raw.items() if value is not None}
        if "total" in raw and len(raw) > 1:
            raise ValueError("Give either total, or at_least, at_most or both.")
        goods = Axis(first_labels(raw.values()))
        given = {
            name: (as_limit if name in _OPEN else as_numbers)(name, aligned(value, name, goods))
            for name, value in raw.items()
        }
        if shape is not None:
            sizes = shape if isinstance(shape, tuple | list) else (shape,)
            shape = tuple(as_count("shape", size, least=1) for size in sizes)
            if len(shape) > 1:
                raise ValueError(f"shape must be () or (n,), got {shape}.")
        else:
            shape = max((array.shape for array in given.values()), default=()) or implied
        for name, array in given.items():
            if array.ndim > 1 or array.size == 0:
                raise ValueError(f"{name} must be a scalar or have shape (n,), got {array.shape}.")
            if array.shape not in ((), shape):
                raise ValueError(f"{name} has shape {array.shape}, but a block has shape {shape}.")
        check_sum_bounds(given, goods.labels)
        typed = [given[name] for name, value in raw.items() if hasattr(value, "dtype")]
        return cls(given, typed, shape, goods.labels)

    def arrays(self, dtype: np.dtype) -> tuple[Any, Any, Any]:
        """Return the total, at_least and at_most. Either the first or the other two are None."""

        def full(value: Any) -> Any:
            if np.shape(value) != self.shape:
                value = (jnp if is_traced(value) else np).broadcast_to(value, self.shape)
            return strong(value, dtype)

        if "total" in self.given:
            return full(self.given["total"]), None, None
        least, most = (full(self.given.get(name, none)) for name, none in _OPEN.items())
        return None, least, most


def check_sum_bounds(given: dict[str, Any], goods: Any = None) -> None:
    total = given.get("total")
    if total is not None and not is_traced(total) and not np.isfinite(total).all():
        raise ValueError(f"total must be finite, got {total}.")
    check_bounds({name: given.get(name) for name in _OPEN}, "", (goods,))
