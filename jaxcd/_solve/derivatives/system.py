"""The KKT system of a fixed active set, solved to a checked residual for derivatives.

    H dx - Aᵀ dy = r  for the free entries,        A dx = b  for the rows that bind.

It is singular where costs are flat or rows redundant, so it is factored with the proximal terms ρ
and δ, which iterative refinement then undoes. If that fails, they are adapted for another round.
What no round solves is NaN.

Where blocks with linear costs are tied, x is not unique and the first equation may have no
solution. The part of dx along the tie then grows with every refinement while the rest converges,
so only that part is NaN. In reverse mode this gives x a derivative in the total, though it has none
in a tied slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import default_tolerance, epsilon, tiny
from jaxcd._compat import control
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.kkt.blocks import diagonal_of, times_blocks
from jaxcd._solve.kkt.system import Regularization, Vector, factor, join, split
from jaxcd._solve.optimality.rounding import ROUNDING, Sizes
from jaxcd._trees import select, u32


class _Round(NamedTuple):
    answer: Vector  # NaN where no round has converged yet
    solution: Vector  # of the last round, from which the next goes on
    regularization: Regularization
    solved: Array
    number: Array


def solve_active_set(
    rows: LinearRows, hessian: Array, free: Array, binding: Array, sizes: Sizes, right: Vector
) -> Vector:
    """Solve the system.

    Each `Vector` holds x in place of v, and 0 where nothing is free or binds.
    """
    eps = epsilon(hessian)
    tol = default_tolerance(hessian)
    of_rows = jnp.where(binding, jnp.inf, jnp.asarray(tiny(hessian) ** 0.5, hessian.dtype))
    curvature = jnp.abs(diagonal_of(hessian))
    no_rows = jnp.zeros_like(right.y)

    def missed_by(z: Vector) -> Vector:
        in_slopes = right.v - times_blocks(hessian, z.v) + rows.slopes_at(z.y)
        return Vector(jnp.where(free, in_slopes, 0), jnp.where(binding, right.y - rows.of(z.v), 0))

    # At a vertex a move of the bounds changes no price, and a change of the slopes moves no x. Then
    # all terms of one equation vanish, and only the other's right-hand side gives it a scale.
    bend = sizes.slope / sizes.x
    least_bend = jnp.maximum(bend, jnp.where(free, curvature * rows.units**2, jnp.inf).min())
    of_slopes = bend * jnp.max(jnp.abs(right.y) / rows.row_units)
    of_moves = jnp.max(jnp.abs(right.v) * rows.units) / least_bend

    def is_within(errors: Array, terms: Array, units: Array, least: Array) -> Array:
        """Compare errors with an equation's own terms, and with the rounding of larger ones."""
        largest = jnp.maximum(jnp.max(terms / units), least)
        return jnp.abs(errors) <= tol * terms + ROUNDING * eps * largest * units

    def one_round(old: _Round) -> _Round:
        proximal = old.regularization.primal / (sizes.x * rows.units) ** 2
        diagonal = join(jnp.where(free, proximal, jnp.inf), of_rows)
        solve = factor(rows, hessian, diagonal, old.regularization.dual, sizes).solve

        def refine(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
            missed = missed_by(carry[0])
            dv, dy = solve(Vector(join(missed.v, no_rows), missed.y))
            change = Vector(split(rows, dv)[0], jnp.where(binding, dy, 0))
            return (carry[0].plus(change), change), None

        (z, change), _ = control.scan(
            refine, (old.solution, old.solution), length=tuning.ROUND_SOLVES
        )
        missed = missed_by(z)
        bending = times_blocks(jnp.abs(hessian), jnp.abs(z.v))
        terms = jnp.where(free, jnp.abs(right.v) + rows.slope_terms(z.y) + bending, 0)
        balanced = is_within(missed.v, terms, 1 / rows.units, of_slopes)
        # A saturated entry's dx is a difference, and has the rounding of what cancelled in it.
        cancelled = jnp.where(
            curvature > 0, eps / tol * jnp.abs(right.v) / (curvature + proximal), 0
        )
        terms = jnp.abs(right.y) + rows.sizes.times((jnp.abs(z.v) + cancelled).ravel())
        rows_met = is_within(missed.y, jnp.where(binding, terms, 0), rows.row_units, of_moves).all()
        settled = is_within(change.y, jnp.abs(z.y), 1 / rows.row_units, of_slopes).all()

        solved = rows_met & balanced.all()
        failed = jnp.isnan(z.y.sum())
        partial = rows_met & settled & jnp.isnan(old.answer.y.sum())
        answer = select(
            solved | partial, Vector(jnp.where(balanced, z.v, jnp.nan), z.y), old.answer
        )
        imbalance = jnp.where(rows_met, jnp.where(balanced.all(), 1, 0), jnp.inf)
        regularization = old.regularization.adapted(failed, imbalance)
        return _Round(
            answer, select(failed, old.solution, z), regularization, solved, old.number + 1
        )

    zero, unknown = (
        Vector(*(jnp.full_like(part, fill) for part in right)) for fill in (0, jnp.nan)
    )
    regularization = Regularization.first(eps**tuning.FIRST_PROXIMAL * sizes.x * sizes.slope)
    first = _Round(unknown, zero, regularization, jnp.asarray(False), jnp.asarray(0, u32))
    return control.while_loop(
        lambda now: ~now.solved & (now.number < tuning.ROUNDS), one_round, first
    ).answer
