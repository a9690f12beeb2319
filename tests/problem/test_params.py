"""Data as users hold it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcd
from jaxcd import Blocks, Problem, costs, solve

FRAME = pd.DataFrame({"target": [10.0, 10.0]}, index=["tv", "web"])
CAPS = pd.Series({"web": 1, "tv": 9})


def miss(x, p):
    return jnp.sum((x - p["target"]) ** 2)


def test_labels_are_matched_and_come_back():
    problem = Problem(Blocks(miss, FRAME, upper=CAPS), 8)
    solution = solve(problem, x0=pd.Series({"web": 0, "tv": 8}))
    expected = pd.DataFrame(
        {
            "x": [7.0, 1],
            "cost": [9.0, 81],
            "marginal_cost": [-6.0, -18],
            "limit": [None, "upper"],
            "limit_price": [0.0, -12],
        },
        index=["tv", "web"],
    )
    pd.testing.assert_frame_equal(solution.to_dataframe(), expected)
    assert "x [7 1], value 90, price -6" in repr(solution)
    np.testing.assert_allclose(problem.project(pd.Series({"web": 0, "tv": 8})), [8, 0], atol=1e-12)
    assert solution.limit_prices.tolist() == [0, -12]


def test_labels_in_ready_made_costs_weights_and_dicts_of_series():
    a, c = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 20.0, "a": 10.0})
    blocks = costs.quadratic(a, c, lower=c - 1, weight=c)
    assert [list(v) for v in (blocks.params["c"], blocks.lower, blocks.weight)] == [
        [10, 20],
        [9, 19],
        [10, 20],
    ]
    assert list(Blocks(miss, {"a": a, "target": c}).params["target"]) == [10, 20]


def test_other_labels_are_refused_and_default_ones_stay_in_their_places_with_a_warning():
    with pytest.raises(ValueError, match="upper has the labels.*'radio' is unknown"):
        Problem(Blocks(miss, FRAME, upper=pd.Series({"radio": 1, "tv": 9})), 8)
    other = pd.Series([1, 9])
    with pytest.warns(UserWarning, match="upper has the labels.*matched by position"):
        assert Problem(Blocks(miss, FRAME, upper=other), 8).blocks.upper.tolist() == [1, 9]
    with pytest.warns(UserWarning, match="weight has the labels"):
        Blocks(miss, FRAME, weight=other)


@pytest.mark.slow
def test_goods_families_and_batches_in_the_table():
    total = pd.Series({"jan": 8.0, "feb": 2.0})
    caps = pd.DataFrame({"feb": [5, 5], "jan": [1, 9]}, index=["web", "tv"])
    blocks = {
        "ads": Blocks(miss, FRAME, upper=caps),
        "idle": Blocks(jnp.sum, lower=pd.Series({"feb": 1, "jan": 0})),
    }
    frame = solve(Problem(blocks, total)).to_dataframe()
    np.testing.assert_allclose(frame[["x[jan]", "x[feb]"]], [[7, 0.5], [1, 0.5], [0, 1]], atol=1e-8)
    assert frame.index.tolist() == [("ads", "tv"), ("ads", "web"), ("idle", 0)]
    assert frame["limit[jan]"].fillna("").tolist() == ["", "upper", "lower"]
    assert frame.loc[("idle", 0), "limit_price[feb]"] == pytest.approx(1 + 19)

    def dispatch(cap):
        return solve(Problem(Blocks(miss, FRAME, upper=jnp.array([9, cap])), 8))

    batch = jax.vmap(dispatch)(jnp.array([1.0, 2]))
    assert batch.to_dataframe().loc[(1, "web"), "limit_price"] == pytest.approx(-8)
    assert batch.limit_prices[0, 1] == pytest.approx(jax.grad(lambda c: dispatch(c).value)(1.0))
    assert jax.grad(lambda cap: dispatch(cap).limit_prices[1])(1.0) == pytest.approx(4)


UNREAD = {
    "name": ["a", "b"],
    "note": [np.nan, 1],
    "when": pd.to_timedelta([1, 2], unit="h"),
    "count": pd.array([1, None], "Int64"),
}


@pytest.mark.parametrize("cost", [miss, lambda x, p: (x[0] + x[1] - p["target"]) ** 2])
def test_columns_that_the_cost_does_not_read_may_hold_anything(cost):
    shape = () if cost is miss else (2,)
    problem = Problem(Blocks(cost, FRAME.assign(**UNREAD)), np.zeros(shape))
    assert problem.value(np.zeros((2, *shape))) == 200


@pytest.mark.parametrize("column", UNREAD)
def test_such_a_column_is_named_if_the_cost_reads_it(column):
    with pytest.raises((TypeError, ValueError), match=rf"params\['{column}'\]"):
        Blocks(lambda x, p: x * p[column] + p["target"], FRAME.assign(**UNREAD))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"target": np.ma.masked_equal([1, -999], -999)}}, "masked in row 1"),
        ({"params": FRAME, "upper": np.ma.masked_equal([-999, 1], -999)}, "upper is masked"),
        ({"params": {"target": np.array([1, 2], "timedelta64[h]")}}, "unit of time"),
    ],
)
def test_masks_and_durations_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Blocks(miss, **options)


def test_none_is_no_limit():
    for blocks in (
        Blocks(miss, FRAME, upper=[None, 1], lower=np.array([0, None])),
        costs.quadratic([1, 1], upper=(None, 1), lower=[0, None]),
    ):
        assert (list(blocks.upper), list(blocks.lower)) == ([np.inf, 1], [0, -np.inf])


def test_integers_do_not_overflow_and_still_index(x64_off):
    params = {"s": jnp.array([70000, 30000]), "kind": jnp.array([1, 0])}
    blocks = Blocks(
        lambda n, p: p["s"] ** 2 / n * jnp.array([1.0, 4.0])[p["kind"]], params, lower=1
    )
    assert Problem(blocks, 100).value([70, 30]) == pytest.approx(4 * 7e7 + 3e7)


def test_rows_of_goods_with_no_total_get_a_warning():
    blocks = Blocks(lambda x, c: jnp.sum((x - c) ** 2), np.ones((4, 3)))
    with pytest.warns(UserWarning, match="total sets the shape of x"):
        Problem(blocks)
    with warnings.catch_warnings(action="error"):
        Problem(blocks, 0)
        Problem(Blocks(lambda x, p: p[0] * x**2 + p[1], np.ones((4, 2))))


DEGENERATE = {
    "reciprocal": (lambda: costs.reciprocal([4, 0], lower=2), [8, 2]),
    "reciprocal at its pole": (lambda: costs.reciprocal([4, 0]), [10, 0]),
    "log_utility": (lambda: costs.log_utility([1, 0], [1, 0]), [10, 0]),
    "entropy": (lambda: costs.entropy([3, 0]), [10, 0]),
    "exponential": (lambda: costs.exponential([1, 0], [-1, 900], lower=0), [10, 0]),
    "power of 0": (lambda: costs.power([-1, 5], [0.5, 0]), [10, 0]),
    "power of 1": (lambda: costs.power([-1, 5], [0.5, 1]), [10, 0]),
    "power times 0": (lambda: costs.power([-1, 0], [0.5, -1]), [10, 0]),
    "logistic": (lambda: costs.logistic([1, 0], 0, 4, 0), [4, 6]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_parameters(name):
    blocks, x = DEGENERATE[name]
    solution = jaxcd.solve(Problem(blocks(), 10))
    np.testing.assert_allclose(solution.x, x, atol=1e-9)
    assert np.isfinite([solution.value, solution.price]).all()
