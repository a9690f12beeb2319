"""The result of a solve."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._model.constraints.rows import describe_infeasibility
from jaxcd._model.layout import Layout
from jaxcd._model.margins import Margins
from jaxcd._problem.reading.labels import Labels
from jaxcd._results.batch import Batched, describe_statuses
from jaxcd._results.solution_tables import block_table, price_table, tidy_table
from jaxcd._results.work import Counted, StepCost
from jaxcd._status import ROUNDING_STATUSES, Imprecision, Status, advice_on_precision
from jaxcd._trees import PyTree, is_traced, static, struct

_SHOWN = 6  # entries of an array, and families, that are printed


@members_with_standard_settings
@struct
class Solution(Batched, Counted):
    """The result of `solve`. Check `converged` before you use the rest.

    Attributes:
        x: The point found.
        value: f(x).
        price: λ = d value / d total, with the shape of a block. With a range it is d value / d the
            bound that binds, and 0 if none does.
        prices: For each of the problem's `constraints`, d value / d bound for each row.
        gap: The certified gap: a proven bound on f(x) - f*, or infinity.
        residual: The violation of the optimality conditions, free of units.
        steps: The steps taken.
        evaluations: The block gradients that the method evaluated.
        status: A `Status` code.
        method: The method's name.
    """

    x: PyTree
    value: Array
    price: Array
    prices: dict[str, Array]
    gap: Array
    residual: Array
    steps: Array
    evaluations: Array
    status: Array
    _margins: Margins
    _imprecision: Array
    method: str = static()
    _layout: Layout = static()
    _step_cost: StepCost = static()
    _if_stalled: str = static()
    _labels: Labels | None = static(default=None)

    @property
    def converged(self) -> Array:
        """Whether x is optimal to the tolerance."""
        on_host = not is_traced(self.status) and getattr(self.status, "is_fully_addressable", True)
        if on_host and not self.batch_shape:  # which compiles nothing
            return jax.device_put(np.asarray(self.status) == Status.SUCCESS)
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        """What the status means, and what to do. For a batch, a line for each status in it."""
        lines = []
        outcomes = np.stack([np.ravel(self.status), np.ravel(self._imprecision)], 1)
        for code, cause in np.unique(outcomes, axis=0):
            if cause != Imprecision.NONE:
                advice = advice_on_precision(self.value.dtype)
                lines.append(f"{Imprecision(cause).message} {advice}".rstrip())
                continue
            advice = self._if_stalled if code in (Status.STALLED, Status.MAX_STEPS) else ""
            if code in ROUNDING_STATUSES:
                advice = f"{advice_on_precision(self.value.dtype)} {advice}".strip()
            if code == Status.INFEASIBLE and not self.batch_shape and self.prices:
                advice = describe_infeasibility(
                    self.price, self.prices, self._known_labels.of_prices
                )
            lines.append(f"{Status(code).message} {advice}".rstrip())
        return "\n".join(lines)

    @property
    def limit_prices(self) -> PyTree:
        """Like x: d value / d the limit that binds, and 0 where none does."""
        split = self._layout.split
        for _ in self.batch_shape:
            split = jax.vmap(split)
        return split(self._margins.limit_prices)

    def to_dataframe(self, *, tidy: bool = False) -> Any:
        """Return a pandas DataFrame with a row for each block, under the labels of its params.

        The columns are `x`, `cost`, `marginal_cost`, `limit` (the one that binds: "lower",
        "upper" or missing) and `limit_price`. With several goods, all but `cost` are repeated
        for each, as in `x[0]`. Several families, and a batch, add levels to the index.

        Args:
            tidy: Give a row for each block and good, and for each element of a batch. The labels
                are then in the columns `batch`, `family`, `block` and `good`, as far as there are
                any of those. A cost belongs to a whole block, so with goods it is left out.
        """
        return (tidy_table if tidy else block_table)(self)

    def price_table(self, name: str | None = None) -> Any:
        """Return prices as a pandas DataFrame, under their rows' labels.

        The column is `price`, or where each good has its own, `price[good]`. With a `name`, the
        table has that constraint's rows. Without one it has the rows of all constraints, and the
        index has their names as its first level. A batch adds one more level.

        The name `"total"` gives the total's price, with a row for each good, unless a constraint
        has that name. So does no name, if there are no constraints.

        Examples:
            >>> import jaxcd
            >>> caps = jaxcd.Constraint.groups(["north", "south"], at_most={"north": 60})
            >>> plants = jaxcd.costs.linear([20, 30], lower=0)
            >>> solution = jaxcd.solve(jaxcd.Problem(plants, 100, constraints={"caps": caps}))
            >>> round(float(solution.price_table("caps").loc["north", "price"]), 2)
            -10.0
        """
        return price_table(self, name)

    @property
    def _known_labels(self) -> Labels:
        return self._labels or Labels((None,) * len(self._layout.counts))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _describe(self) -> str:
        parts = [_briefly(leaf) for leaf in jax.tree.leaves(self.x)]
        if len(parts) > 1:
            named = [
                f"{name}: {part}" for name, part in zip(self._layout.names, parts, strict=True)
            ]
            parts = ["{" + ", ".join(named[:_SHOWN] + ["..."] * (len(named) > _SHOWN)) + "}"]
        x = parts[0]
        price = _briefly(self.price)
        price += "".join(f", prices[{name!r}] {_briefly(y)}" for name, y in self.prices.items())
        return (
            f"Solution({describe_statuses(self.status)}, x {x}, value {self.value:.10g}, "
            f"price {price}, gap {self.gap:.1e}, residual {self.residual:.1e}, "
            f"{self.steps} steps of {self.method})"
        )


def _briefly(array: ArrayLike) -> str:
    formats: Any = {"float_kind": "{:.7g}".format}
    text = np.array2string(np.asarray(array), threshold=_SHOWN, edgeitems=2, formatter=formats)
    return " ".join(text.split())
