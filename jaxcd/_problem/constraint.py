"""A constraint as users write it."""

import dataclasses
from typing import Any, ClassVar

import jax

from jaxcd._problem.reading.patterns import Groups, Links
from jaxcd._trees import PyTree

BOUNDS = ("equals", "at_least", "at_most")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(eq=False)
class Constraint:
    """Rows Σ A_i x_i that must equal a bound, or stay on one side of it, or between two.

    Args:
        matrix: It has the tree structure of the blocks, with None for a family that takes no
            part. A leaf is `(count,)` for one row, or `(rows, count)`, dense or SciPy-sparse, and
            applies to each good by itself. `(rows, count, n)` mixes the goods, and so does a
            sparse `(rows, count * n)`. One array with a column for every block serves too.
        equals: A scalar, or a number for each row, or for each row and good.
        at_least: Likewise. An entry may be infinite or None.
        at_most: Likewise.

    pandas and xarray objects are matched by the labels of their rows, blocks and goods.

    Examples:
        >>> import jaxcd
        >>> plants = jaxcd.costs.linear([20, 30], lower=0)
        >>> cap = jaxcd.Constraint([1.0, 0.5], at_most=80)
        >>> solution = jaxcd.solve(jaxcd.Problem(plants, total=100, constraints={"carbon": cap}))
        >>> [round(x, 2) for x in solution.x.tolist()], round(float(solution.prices["carbon"]), 2)
        ([60.0, 40.0], -20.0)
    """

    matrix: PyTree
    equals: Any = None
    _: dataclasses.KW_ONLY
    at_least: Any = None
    at_most: Any = None
    _rows: ClassVar[Any] = None  # A problem's constraints note the labels of their rows.

    def __post_init__(self) -> None:
        if (self.equals is None) == (self.at_least is None and self.at_most is None):
            raise ValueError("A Constraint needs either equals, or at_least, at_most or both.")

    @classmethod
    def groups(
        cls, labels: PyTree, equals: Any = None, *, at_least: Any = None, at_most: Any = None
    ) -> "Constraint":
        """Make a row for each label, in sorted order, that sums the blocks with that label.

        An ordered categorical is sorted by its categories, and labels that cannot be compared by
        their type first. `Solution.price_table` lists the rows by label.

        Args:
            labels: Any hashable for each block, in the tree structure of the blocks. None, for a
                block or a whole family, means no group, and so does any other missing value.
            equals: Like the other two bounds, it may also be a dict or a Series by label. A group
                that such a bound names may be empty.
        """
        bounds = dict(zip(BOUNDS, (equals, at_least, at_most), strict=True))
        pattern, bounds = Groups.with_bounds(labels, bounds)
        return cls(pattern, **bounds)

    @classmethod
    def flow(cls, edges: PyTree, supply: Any) -> "Constraint":
        """Make a row for each node of a network whose links are the blocks: out - in = supply.

        Args:
            edges: Each link's (from, to), in the tree structure of the blocks.
            supply: What enters at each of the nodes 0, 1, ...: shape `(nodes,)`, or `(nodes, n)`
                for n goods. For nodes with names, a dict or a Series; its rows are then sorted.
        """
        pattern, bounds = Links.with_bounds(edges, {"equals": supply})
        return cls(pattern, **bounds)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = ("matrix", *BOUNDS)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Constraint":
        constraint = object.__new__(cls)
        vars(constraint).update(zip(("matrix", *BOUNDS), children, strict=True))
        return constraint
