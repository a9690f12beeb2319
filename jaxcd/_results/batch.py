"""Results that `vmap` has given leading axes."""

import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._status import Status
from jaxcd._trees import is_traced

_SHOWN = 6  # elements of a batch that are printed


@members_with_standard_settings
class Batched:
    """A pytree whose leaves all start with the axes of the batch, if there are any."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` added, or `()`. Index the result to pick along them."""
        raise NotImplementedError

    def _describe(self) -> str:
        """Return one element that has numbers, in a line."""
        raise NotImplementedError

    def __len__(self) -> int:
        return self._axes()[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        axes = self._axes()
        # NumPy refuses an index that is out of range, where JAX would give the last element.
        chosen = np.arange(math.prod(axes)).reshape(axes)[index]

        def pick(leaf: Any) -> Any:
            rows = leaf if is_traced(leaf) else np.asarray(leaf)
            return as_array(rows.reshape(math.prod(axes), *leaf.shape[len(axes) :])[chosen])

        return jax.tree.map(pick, self)

    def __iter__(self) -> Iterator[Self]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        name = type(self).__name__
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(hasattr(leaf, "item") for leaf in leaves):
            return f"{name}(traced)"
        if not self.batch_shape:
            return self._describe()
        places = list(np.ndindex(self.batch_shape))
        shown = places if len(places) <= _SHOWN else [*places[: _SHOWN - 1], None, places[-1]]
        lines = ["..." if at is None else f"{list(at)} {self[at]._describe()}" for at in shown]
        return "\n  ".join([f"{name} batch of shape {self.batch_shape}:", *lines])

    def _axes(self) -> tuple[int, ...]:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch: vmap did not make it.")
        return self.batch_shape


def elements(result: Any) -> list[tuple[tuple[int, ...], Any]]:
    """Return each element with its index. A result that is no batch is its own only element."""
    return [(at, result[at] if at else result) for at in np.ndindex(result.batch_shape)]


def tabulate(result: Any, columns_of: Callable[[Any], dict[str, Any]]) -> Any:
    """Return a DataFrame of each element's columns, which broadcast, after its batch index."""
    pandas = import_pandas()
    frames = []
    for at, element in elements(result):
        columns = dict(zip(batch_names(at), at, strict=True)) | columns_of(element)
        arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
        frames.append(pandas.DataFrame(dict(zip(columns, map(np.ravel, arrays), strict=True))))
    return pandas.concat(frames, ignore_index=True)


def batch_names(shape: tuple[int, ...]) -> list[str]:
    return ["batch"] if len(shape) == 1 else [f"batch_{axis}" for axis in range(len(shape))]


def as_array(values: Any) -> Any:
    """Return a JAX array, unless it would lose digits: a study in float64, loaded with x64 off."""
    if is_traced(values) or jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype:
        return values
    return jax.device_put(values)


def describe_statuses(status: ArrayLike) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if len(codes) == 1:
        return Status(codes[0]).name
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def import_pandas() -> ModuleType:
    try:
        import pandas
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'Tables need pandas. Install it, or the extra that has it: pip install "jaxcd[tables]"',
            name="pandas",
        ) from error
    return pandas
