"""Seeded random problems with several constraints, and what CVXPY makes of them.

For a long run: python -m tests.constraints.fuzzing [seeds]
"""

import collections
import functools
import sys
import warnings
from typing import NamedTuple

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy import special

import jaxcd
from tests.constraints.structured import STRUCTURES

# name: blocks, goods, equalities, inequalities, and where any kinks are written
SHAPES = {
    "wide": (12, 1, 3, 5, None),
    "tall": (6, 1, 2, 12, None),
    "kinked": (10, 1, 2, 4, "penalty"),
    "bent": (30, 1, 4, 6, "cost"),
    "goods": (5, 3, 3, 4, "penalty"),
    "large": (60, 1, 20, 25, None),
}
BARELY = 1e-5  # by which some problems are infeasible


class Draw(NamedTuple):
    """In units in which all is of order 1. jaxcd is given it in others."""

    costs: dict
    lower: np.ndarray
    upper: np.ndarray
    matrix: np.ndarray
    least: np.ndarray
    most: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray
    units: tuple  # of x, of f and of each row


def draw(name, seed):
    blocks, goods, equalities, inequalities, kinked = SHAPES[name]
    rng, shape, rows = np.random.default_rng(seed), (blocks, goods), equalities + inequalities
    whole = rng.random() < 0.5  # small whole numbers make ties and degenerate vertices

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if whole else rng.normal(size=shape)

    inside = numbers(*shape)
    gaps = [0, 0, 1, 2, 5, np.inf][: 5 + (rng.random() < 0.5)]
    lower, upper = (inside + side * rng.choice(gaps, shape) for side in (-1, 1))
    matrix = numbers(rows, inside.size) * (rng.random((rows, inside.size)) < rng.choice([0.3, 1]))
    if rng.random() < 0.4:
        matrix[1], matrix[-2] = 2 * matrix[0], matrix[equalities] - matrix[0]
    levels = matrix @ inside.ravel()
    least, most = (levels + side * rng.choice([0, 1, 3, np.inf], rows) for side in (-1, 1))
    least[:equalities] = most[:equalities] = levels[:equalities]
    if rng.random() < 0.25:
        # The last row asks for just more than the one before it and the first allow.
        most[-3] = levels[-3]
        matrix[-1], most[-1] = matrix[-3] + matrix[0], np.inf
        least[-1] = most[-3] + most[0] + rng.choice([0, BARELY, 1])
    boxed, linear = np.isfinite([lower, upper]).all(0), rng.random() < 0.35
    kinds = rng.choice([0, 0.3, 1], (6, *shape)) * rng.choice([0, 1], (6, 1, 1)) * (not linear)
    square, fourth, soft, entropy, growth, shared = kinds
    costs = {
        "slope": numbers(*shape) * (rng.random() < 0.95),
        "square": square,
        "fourth": fourth,
        "soft": soft * (boxed | (square > 0)),  # or else the infimum may not be attained
        "growth": growth * boxed,
        "entropy": entropy * (np.isfinite(lower) & (lower < inside)),
        "edge": np.where(np.isfinite(lower), lower, 0),
        "shared": shared[:, 0] * (goods > 1),
    }
    knots = np.sort(numbers(*shape, 2))
    slopes = np.sort(numbers(*shape, 3)) * bool(kinked)
    spread = rng.choice([0, 1])
    units = [
        10.0 ** (spread * rng.integers(-k, k + 1, size))
        for k, size in ((3, ()), (3, ()), (5, rows))
    ]
    return Draw(costs, lower, upper, matrix, least, most, knots, slopes, tuple(units))


def cost(x, p):
    x = x / p["x_unit"]
    above = jnp.where(p["entropy"] > 0, jnp.maximum(x - p["edge"], 0), 1)
    terms = (
        p["slope"] * x
        + p["square"] * x**2
        + p["fourth"] * jnp.where(p["fourth"] > 0, x, 0) ** 4
        + p["entropy"] * xlogy(above, above)
    )
    terms += p["soft"] * jax.nn.softplus(3 * x) + p["growth"] * jnp.exp(
        jnp.where(p["growth"] > 0, x, 0)
    )
    if "knots" in p:
        terms += p["slopes"][0] * (x - p["knots"][0])
        terms += jnp.diff(p["slopes"]) @ jnp.maximum(x - p["knots"], 0)
    return p["f_unit"] * (terms.sum() + (p["shared"] * x.sum() ** 2 if x.size > 1 else 0))


def as_problem(name, d):
    (blocks, goods, equalities, _, kinked), (x_unit, f_unit, row_units) = SHAPES[name], d.units
    shape = (goods,) if goods > 1 else ()

    def shaped(array, *pieces):
        return array.reshape(blocks, *shape, *pieces)

    params = {k: shaped(v) if v.ndim > 1 else v for k, v in d.costs.items()}
    params |= {"x_unit": np.full(blocks, x_unit), "f_unit": np.full(blocks, f_unit)}
    if kinked == "cost":
        params |= {"knots": shaped(d.knots, 2), "slopes": shaped(d.slopes, 3)}
    penalty = jaxcd.penalties.piecewise_linear(
        shaped(d.knots * x_unit, 2), shaped(d.slopes * f_unit / x_unit, 3)
    )
    limits = {"lower": shaped(d.lower * x_unit), "upper": shaped(d.upper * x_unit)}
    matrix = (d.matrix * row_units[:, None] / x_unit).reshape(-1, blocks, *shape)
    least, most = d.least * row_units, d.most * row_units
    constraints = {
        "equal": jaxcd.Constraint(matrix[:equalities], least[:equalities]),
        "range": jaxcd.Constraint(
            matrix[equalities:], at_least=least[equalities:], at_most=most[equalities:]
        ),
    }
    family = jaxcd.Blocks(cost, params, **limits, penalty=penalty if kinked == "penalty" else None)
    return jaxcd.Problem(family, constraints=constraints, shape=shape)


def by_cvxpy(d):
    """The status, the value and x."""
    c = {name: values.ravel() for name, values in d.costs.items()}
    x = cvxpy.Variable(d.lower.size, bounds=[d.lower.ravel(), d.upper.ravel()])
    knots, slopes = d.knots.reshape(-1, 2), d.slopes.reshape(-1, 3)
    f = c["slope"] @ x + slopes[:, 0] @ (x - knots[:, 0])
    terms = [
        (np.diff(slopes)[:, k], lambda at, k=k: cvxpy.pos(x[at] - knots[at, k])) for k in (0, 1)
    ]
    terms += [
        (c["square"], lambda at: x[at] ** 2),
        (c["fourth"], lambda at: x[at] ** 4),
        (c["soft"], lambda at: cvxpy.logistic(3 * x[at])),
        (c["growth"], lambda at: cvxpy.exp(x[at])),
        (c["entropy"], lambda at: -cvxpy.entr(x[at] - c["edge"][at])),
        (c["shared"], lambda at: cvxpy.sum(x.reshape(d.lower.shape, order="C"), 1)[at] ** 2),
    ]
    f += sum(w[w > 0] @ term(np.flatnonzero(w)) for w, term in terms if w.any())
    fixed = d.least == d.most
    low, high = (np.isfinite(bound) & ~fixed for bound in (d.least, d.most))
    rows = [d.matrix[fixed] @ x == d.least[fixed]]
    rows += [
        sign * (d.matrix[at] @ x - b[at]) >= 0
        for sign, at, b in ((1, low, d.least), (-1, high, d.most))
        if at.any()
    ]
    model = cvxpy.Problem(cvxpy.Minimize(f), rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            model.solve("CLARABEL")
    except cvxpy.SolverError:
        return "failed", np.nan, None
    return model.status, model.value, x.value


@functools.cache
def reference(name, seed):
    d = draw(name, seed)
    ruled_out = (d.matrix[-1] == d.matrix[-3] + d.matrix[0]).all()
    if ruled_out and d.least[-1] > d.most[-3] + d.most[0]:
        return "infeasible", np.inf, None  # by construction, also where CVXPY cannot tell
    return by_cvxpy(d)


traced_solve = jax.jit(jaxcd.solve)


def outcome(name, seed):
    """ "right", "gave up" or "no reference"; anything else describes a wrong answer."""
    d, (truth, value, best) = draw(name, seed), reference(name, seed)
    solution = traced_solve(as_problem(name, d))
    status, single = jaxcd.Status(int(solution.status)).name, solution.value.dtype == np.float32
    undecidable = single and 0 < d.least[-1] - d.most[-3] - d.most[0] < 2 * BARELY
    if status in ("STALLED", "MAX_STEPS"):
        return "right" if undecidable else "gave up"
    if status == "SUCCESS":
        x, slack = np.ravel(solution.x).astype(float) / d.units[0], 1e-4 if single else 1e-9
        rows = d.matrix @ x
        miss = np.maximum(d.least - rows, rows - d.most)
        if (miss > slack * (1 + np.abs(d.matrix) @ np.abs(x))).any():
            return "SUCCESS at an infeasible point"
    if undecidable and status in ("SUCCESS", "UNBOUNDED"):
        return "right"  # it is feasible to the precision
    if truth not in ("optimal", "infeasible", "unbounded"):
        return "no reference"
    if status != {"optimal": "SUCCESS"}.get(truth, truth.upper()):
        return f"{status}, but it is {truth}"
    error = float(solution.value) / d.units[1] - value if truth == "optimal" else 0
    if truth == "optimal" and abs(error) > (1e-3 if single else 2e-6) * (10 + abs(value)):
        return "SUCCESS with another value"
    if truth == "optimal":
        # Only an entry with a square in its cost has one optimum. CVXPY has four digits of it.
        if (np.abs(x - best) * (d.costs["square"].ravel() > 0) > 0.01 * (1 + np.abs(best))).any():
            return "SUCCESS with another x"
        prices = np.append(solution.prices["equal"], solution.prices["range"])
        if not prices_fit(d, x, prices * d.units[2] / d.units[1], 1e-3 if single else 1e-8):
            return "SUCCESS with prices that do not fit"
    return "right"


def slopes_by_hand(d, x):
    c, shape = {name: values.ravel() for name, values in d.costs.items()}, d.lower.shape
    above = np.maximum(x - c["edge"], 1e-300)
    slopes = c["slope"] + 2 * c["square"] * x + 4 * c["fourth"] * x**3
    slopes += c["entropy"] * (np.log(above) + 1) + 3 * c["soft"] * special.expit(3 * x)
    slopes += c["growth"] * np.exp(np.where(c["growth"] > 0, x, 0))
    slopes += np.repeat(2 * c["shared"] * x.reshape(shape).sum(1), shape[1])
    pieces = (x[:, None] > d.knots.reshape(-1, 2)).sum(1)
    return slopes + d.slopes.reshape(-1, 3)[np.arange(len(x)), pieces]


def prices_fit(d, x, prices, tolerance):
    """The optimality conditions. Prices need not be unique, so no peer's can be compared."""
    step, paid, rows = tolerance * (1 + np.abs(x)), prices @ d.matrix, d.matrix @ x
    slack = tolerance * (1 + np.abs(prices) @ np.abs(d.matrix))
    below = np.where(x - step <= d.lower.ravel(), -np.inf, slopes_by_hand(d, x - step))
    above = np.where(x + step >= d.upper.ravel(), np.inf, slopes_by_hand(d, x + step))
    unused = np.where(prices > 0, rows - d.least, np.where(prices < 0, d.most - rows, 0))
    binding = unused <= np.abs(d.matrix) @ step
    return ((below - slack <= paid) & (paid <= above + slack)).all() and binding.all()


def structured_outcome(name, seed):
    case = STRUCTURES[name](seed)
    solution = traced_solve(case.problem)
    if solution.status in (jaxcd.Status.STALLED, jaxcd.Status.MAX_STEPS):
        return "gave up"
    allowed = case.condition * np.finfo(solution.value.dtype).eps + case.oracle
    right = solution.converged and case.error_of(jax.tree.map(np.asarray, solution)) <= allowed
    return "right" if right else f"{jaxcd.Status(int(solution.status)).name}, but it is wrong"


def count_outcomes(name, seeds):
    judge = outcome if name in SHAPES else structured_outcome
    return collections.Counter(judge(name, seed) for seed in range(seeds))


def main():
    for x64 in (True, False):
        jax.config.update("jax_enable_x64", x64)
        for name in (*SHAPES, *STRUCTURES):
            counts = count_outcomes(name, int(sys.argv[1]) if sys.argv[1:] else 1000)
            print("float64" if x64 else "float32", name, dict(counts), flush=True)


if __name__ == "__main__":
    main()
