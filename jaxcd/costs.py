"""Ready-made families of blocks that know their domains and constants.

Each parameter is a scalar or one value a block; at least one must list the blocks. For blocks in
R^n the cost is summed over the goods; give a parameter the shape `(count, n)` or `(count, 1)`.
Every function also takes `lower`, `upper`, `weight` and `penalty`, as `Blocks` does.
Limits are cut to the cost's domain.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import huge, tiny
from jaxcd._compat.settings import with_standard_settings
from jaxcd._model.family import ready_made
from jaxcd._problem.blocks import LIMITS, Blocks, labelled_blocks
from jaxcd._problem.reading.numbers import as_limit, as_numbers, first_where, working_dtype
from jaxcd._trees import is_traced

__all__ = [
    "entropy",
    "exponential",
    "linear",
    "log_utility",
    "logistic",
    "power",
    "quadratic",
    "reciprocal",
]

_Row = dict[str, Array]
_P = ParamSpec("_P")


def _as_users_hold_data(make: Callable[_P, Blocks]) -> Callable[_P, Blocks]:
    """Match labels and read the limits before any formula combines the arguments."""
    signature = inspect.signature(make)

    @functools.wraps(make)
    @with_standard_settings
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> Blocks:
        arguments = signature.bind(*args, **kwargs).arguments
        return labelled_blocks(functools.partial(_with_limits_read, wrapped), dict(arguments))

    return wrapped


def _with_limits_read(public: Any, **given: Any) -> Blocks:
    """Call a ready-made cost, named by its public function since only that can be pickled."""
    limits = {name: as_limit(name, given[name]) for name in LIMITS if given.get(name) is not None}
    return public.__wrapped__(**given | limits)


@_as_users_hold_data
def quadratic(
    a: Any,
    c: Any = None,
    *,
    slope: Any = None,
    offset: Any = None,
    lower: Any = None,
    upper: Any = None,
    weight: Any = None,
    penalty: Any = None,
) -> Blocks:
    """Make the costs a/2 (x - c)² + slope · x + offset, with L = σ = a. Terms left out are zero.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([2, 2], c=[1, 3]), total=0)
        >>> [round(x, 3) for x in jaxcd.solve(problem).x.tolist()]
        [-1.0, 1.0]
    """
    p = _params(a=a, c=c, slope=slope, offset=offset)
    _require(p["a"] >= 0, "a >= 0")
    return _family(_quadratic, p, p["a"], p["a"], lower, upper, weight, penalty)


@ready_made
def _quadratic(x: Array, p: _Row) -> Array:
    cost = p["a"] / 2 * jnp.square(x - p["c"] if "c" in p else x)
    cost = cost + p["slope"] * x if "slope" in p else cost
    return (cost + p["offset"] if "offset" in p else cost).sum()


@_as_users_hold_data
def logistic(
    a: Any,
    b: Any,
    c: Any,
    d: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    weight: Any = None,
    penalty: Any = None,
) -> Blocks:
    """Make the test costs a/2 (x - c)² + log(1 + exp(b (x - d))), with L = a + b²/4, σ = a.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.logistic(a=[1, 1], b=[2, -2], c=0, d=0)
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 0)).x.tolist()]
        [-0.52, 0.52]
    """
    p = _params(a=a, b=b, c=c, d=d)
    _require(p["a"] >= 0, "a >= 0")
    return _family(_logistic, p, p["a"] + p["b"] ** 2 / 4, p["a"], lower, upper, weight, penalty)


@ready_made
def _logistic(x: Array, p: _Row) -> Array:
    return (p["a"] / 2 * jnp.square(x - p["c"]) + _softplus(p["b"] * (x - p["d"]))).sum()


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


# One exponential a gradient, where `jax.nn.softplus` spends two and a logarithm.
_softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


@_as_users_hold_data
def linear(
    slope: Any, *, lower: Any = None, upper: Any = None, weight: Any = None, penalty: Any = None
) -> Blocks:
    """Make the costs slope · x, with L = σ = 0.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.linear([20, 30], lower=0, upper=60)
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 100)).x.tolist()]
        [60.0, 40.0]
    """
    p = _params(slope=slope)
    flat = np.zeros(len(p["slope"]))
    return _family(_linear, p, flat, flat, lower, upper, weight, penalty)


@ready_made
def _linear(x: Array, p: _Row) -> Array:
    return (p["slope"] * x).sum()


@_as_users_hold_data
def log_utility(
    alpha: Any,
    scale: Any = 1.0,
    *,
    lower: Any = 0.0,
    upper: Any = None,
    weight: Any = None,
    penalty: Any = None,
) -> Blocks:
    """Make the water-filling costs -scale · log(alpha + x) on x ≥ -alpha. By default x ≥ 0.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.log_utility([1, 2])
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 3)).x.tolist()]
        [2.0, 1.0]
    """
    p = _params(alpha=alpha, scale=scale)
    _require(p["scale"] >= 0, "scale >= 0")
    lower = _at_least(lower, -p["alpha"])
    curvature = _ends(lambda x: 1 / (p["alpha"] + x) ** 2, lower, upper, p["scale"])
    return _family(_log_utility, p, *curvature, lower, upper, weight, penalty)


@ready_made
def _log_utility(x: Array, p: _Row) -> Array:
    level = p["alpha"] + x
    return -(p["scale"] * jnp.log(_unless_zero(p["scale"], level, _is_clear_of_zero(level)))).sum()


@_as_users_hold_data
def entropy(
    prior: Any, *, lower: Any = 0.0, upper: Any = None, weight: Any = None, penalty: Any = None
) -> Blocks:
    """Make the costs x log(x / prior) on x ≥ 0, which are 0 at x = 0. A prior of 0 holds x at 0.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.entropy([1, 3])
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 1)).x.tolist()]
        [0.25, 0.75]
    """
    p = _params(prior=prior)
    _require(p["prior"] >= 0, "prior >= 0")
    lower = _at_least(lower, 0.0)
    if is_traced(p) or not p["prior"].all():
        given = np.inf if upper is None else upper
        upper = _library(p, upper).where(p["prior"] == 0, 0, given)
    return _family(
        _entropy, p, *_ends(lambda x: 1 / x, lower, upper), lower, upper, weight, penalty
    )


def _prior_of(p: _Row) -> Array:
    return p["prior"]


@functools.partial(ready_made, prior_of=_prior_of)
def _entropy(x: Array, p: _Row) -> Array:
    prior = _prior_of(p)
    return (_x_log_x(_unless_zero(prior, x)) - x * jnp.log(_unless_zero(prior, prior))).sum()


@jax.custom_jvp
def _x_log_x(x: Array) -> Array:
    return jnp.where(x == 0, 0, x * jnp.log(x))


_x_log_x.defjvps(lambda tangent, _, x: tangent * (jnp.log(x) + 1))  # -inf at 0, not NaN


@_as_users_hold_data
def reciprocal(
    a: Any, *, lower: Any = 0.0, upper: Any = None, weight: Any = None, penalty: Any = None
) -> Blocks:
    """Make the costs a / x on x > 0: the variance of a survey's stratum that gets x samples.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.reciprocal([1, 4])
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 3)).x.tolist()]
        [1.0, 2.0]
    """
    p = _params(a=a)
    _require(p["a"] >= 0, "a >= 0")
    lower = _at_least(lower, 0.0)
    curvature = _ends(lambda x: 2 / x**3, lower, upper, p["a"])
    return _family(_reciprocal, p, *curvature, lower, upper, weight, penalty)


@ready_made
def _reciprocal(x: Array, p: _Row) -> Array:
    return (p["a"] / _unless_zero(p["a"], x, _is_clear_of_zero(x))).sum()


@_as_users_hold_data
def exponential(
    a: Any, b: Any, *, lower: Any = None, upper: Any = None, weight: Any = None, penalty: Any = None
) -> Blocks:
    """Make the costs a · exp(b x).

    With b < 0 it is the chance of missing a target after a search effort x.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.exponential(a=[1, 2], b=-1)
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 1)).x.tolist()]
        [0.15, 0.85]
    """
    p = _params(a=a, b=b)
    _require(p["a"] >= 0, "a >= 0")
    exp = _library(p, lower, upper).exp
    curvature = _ends(lambda x: exp(p["b"] * x), lower, upper, p["a"] * p["b"] ** 2)
    return _family(_exponential, p, *curvature, lower, upper, weight, penalty)


@ready_made
def _exponential(x: Array, p: _Row) -> Array:
    power = p["b"] * x
    return (p["a"] * jnp.exp(_unless_zero(p["a"], power, power < math.log(huge(x))))).sum()


@_as_users_hold_data
def power(
    a: Any,
    exponent: Any,
    *,
    lower: Any = 0.0,
    upper: Any = None,
    weight: Any = None,
    penalty: Any = None,
) -> Blocks:
    """Make the costs a · x^exponent on x ≥ 0.

    For an exponent between 0 and 1, such as -√x, a is negative.

    Examples:
        >>> import jaxcd
        >>> blocks = jaxcd.costs.power([1, 4], exponent=3)
        >>> [round(x, 2) for x in jaxcd.solve(jaxcd.Problem(blocks, 3)).x.tolist()]
        [2.0, 1.0]
    """
    p = _params(a=a, exponent=exponent)
    bend = p["a"] * p["exponent"] * (p["exponent"] - 1)
    _require(bend >= 0, "a · exponent · (exponent - 1) >= 0")
    lower = _at_least(lower, 0.0)
    curvature = _ends(lambda x: x ** (p["exponent"] - 2), lower, upper, bend)
    return _family(_power, p, *curvature, lower, upper, weight, penalty)


@ready_made
def _power(x: Array, p: _Row) -> Array:
    a = p["a"]
    exponent = p["exponent"]
    # At x = 0 the derivatives of the powers 0 and 1 would multiply 0 by infinity.
    finite = jnp.abs(jnp.log(x)) * (jnp.abs(exponent) + 2) < -math.log(tiny(x))
    curved = a * _unless_zero(a * exponent * (exponent - 1), x, finite) ** exponent
    return jnp.where(exponent == 1, a * x, curved).sum()


def _unless_zero(factor: Array, x: Array, finite: Any = False) -> Array:
    """Return x, or 1 where a factor of 0 must cancel a term that could be infinite.

    Where the term is known to be `finite` x stays, since the derivative in the factor needs it.
    """
    return jnp.where((factor != 0) | finite, x, 1)


def _is_clear_of_zero(x: Array) -> Array:
    """Return where 1 / x⁴ is finite, which second derivatives of 1 / x compute on their way."""
    return x > tiny(x) ** 0.25


def _library(*values: Any) -> Any:
    """Return NumPy where it can be, so that constants stay checkable inside a user's `jit`."""
    return jnp if is_traced(values) else np


def _params(**given: Any) -> dict[str, Any]:
    """Return the parameters as floats with one leading axis, and one number of axes."""
    arrays = {name: as_numbers(name, value) for name, value in given.items() if value is not None}
    for name, array in arrays.items():
        if not is_traced(array) and (block := first_where(~np.isfinite(array))) is not None:
            raise ValueError(
                f"Block {block}: {name} is {'NaN' if np.isnan(array).any() else 'infinite'}. To "
                "keep a block out, give it finite parameters and equal lower and upper limits."
            )
    xp = _library(arrays)
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len({shape[0] for shape in shapes.values()}) != 1:
        raise ValueError(
            "The parameters must be scalars or have one value a block, and at least one must list "
            f"the blocks; got shapes {shapes or 'that are all scalar'}."
        )
    leading = (next(iter(shapes.values()))[0], 1)[: max(map(len, shapes.values()))]
    dtype = working_dtype([array for array in arrays.values() if array.ndim])
    return {
        name: xp.asarray(array, dtype)
        if array.ndim == len(leading)
        else xp.broadcast_to(xp.asarray(array, dtype).reshape(-1, *leading[1:]), leading)
        for name, array in arrays.items()
    }


def _require(holds: Any, condition: str) -> None:
    if not is_traced(holds) and (block := first_where(~holds)) is not None:
        raise ValueError(f"Block {block}: this cost is convex only for {condition}.")


def _at_least(lower: Any, edge: Any) -> Any:
    if lower is None:
        return edge
    return _library(lower, edge).maximum(as_numbers("lower", lower), edge)


def _ends(
    curvature: Callable[[Any], Any], lower: Any, upper: Any, factor: Any = 1
) -> tuple[Any, Any]:
    """Return the greatest and least values of a monotone curvature between the limits."""
    lower = as_numbers("lower", -np.inf if lower is None else lower)
    upper = as_numbers("upper", np.inf if upper is None else upper)
    try:
        with np.errstate(all="ignore"):
            ends: Any = curvature(1.0 * lower), curvature(1.0 * upper)
            xp = _library(ends, factor)
            ends = tuple(xp.where(factor == 0, 0, factor * end) for end in ends)
            greatest = xp.maximum(*ends)
            least = xp.minimum(*ends)
    except (TypeError, ValueError):
        return None, None  # limits of another shape; `Problem` judges whether they fit
    # A traced bound might be infinite, and so cannot be promised.
    usable = not is_traced(greatest) and np.isfinite(greatest).all()
    return (greatest if usable else None), xp.where(xp.isfinite(least), least, 0)


def _family(
    cost: Callable[..., Array],
    params: dict[str, Any],
    greatest: Any,
    least: Any,
    lower: Any,
    upper: Any,
    weight: Any,
    penalty: Any,
) -> Blocks:
    shape = next(iter(params.values())).shape

    def over_goods(values: Any, reduction: str) -> Any:
        if values is None or values.ndim == 0:
            return values
        if values.ndim == len(shape) == 1:
            return values
        return getattr(_library(values), reduction)(values, axis=-1) if values.ndim > 1 else None

    lipschitz = over_goods(greatest, "max")
    convexity = over_goods(least, "min")
    unlimited = lower is None and upper is None and penalty is None
    if unlimited and lipschitz is not None and not is_traced(lipschitz) and (lipschitz == 0).any():
        lipschitz = None  # L = 0 needs limits; without L the methods adapt
    return Blocks(
        cost,
        params,
        lipschitz=lipschitz,
        convexity=convexity,
        lower=lower,
        upper=upper,
        weight=weight,
        penalty=penalty,
    )


def __dir__() -> list[str]:
    return __all__
