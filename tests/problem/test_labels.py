"""Every labelled axis of every argument goes by label."""

import pickle
import sys

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pandas as pd
import polars
import pytest
import xarray as xr
from jax.experimental.sparse import BCOO

import jaxcd
from jaxcd import Blocks, Constraint, Graph, Pairwise, Problem, costs, penalties, samplers, solve
from jaxcd._problem.problem import conform, flat_of
from jaxcd._results.batch import import_pandas
from jaxcd._studies.functions import as_start
from tests.constraints.test_reading import THREE, rows_of

pytestmark = pytest.mark.filterwarnings("error")
PLANTS, FARMS, GOODS = ["coal", ("gas", 2), 7], ["east", "west"], ["jan", "feb", "mar"]
GASES, ZONES, NODES = ["co2", "nox", "sox"], ["n", "s"], ["s", 1, "t"]


def square(x, a):
    return (a * x**2).sum()


def labelled_problem(seed):
    """The same numbers for every seed. All but the first labels of an axis are shuffled."""
    numbers, orders = np.random.default_rng(0), np.random.default_rng(seed)

    def data(*axes, low=1.0, fixed=(), values=None):
        indexes = [pd.Index(axis, dtype=object, tupleize_cols=False) for axis in axes]
        if values is None:
            values = numbers.uniform(low, low + 1, list(map(len, axes)))
        table = xr.DataArray(values, indexes)
        for number, name in enumerate(table.dims):
            if seed and number not in fixed:
                table = table.isel({name: orders.permutation(table.sizes[name])})
        return table if table.ndim > 2 or orders.random() < 0.3 else table.to_pandas()

    plants = Blocks(
        lambda x, p: (p["a"] * (x - p["c"]) ** 2).sum(),
        {"a": data(PLANTS, fixed=[0]), "c": xr.DataArray(data(PLANTS, GOODS))},
        lipschitz=data(PLANTS, low=5),
        weight=data(PLANTS),
        lower=data(GOODS, low=-9),
        upper=data(PLANTS, GOODS, low=9),
        penalty=penalties.l1(data(PLANTS), data(GOODS)),
    )
    bids = penalties.piecewise_linear(
        [0.0], data(FARMS, [0, 1], fixed=[1], values=[[0, 1], [1, 3]])
    )
    farms = costs.log_utility(
        data(FARMS, GOODS, fixed=[0]), data(FARMS), upper=data(GOODS, low=9), penalty=bids
    )
    everyone = FARMS + PLANTS
    edges = [["s", 1], [1, "t"], ["s", "t"]]
    links = data(PLANTS, [0, 1], fixed=[1], values=np.array(edges, object))
    constraints = {
        "gases": Constraint(
            {"farms": data(GASES, FARMS, fixed=[0]), "plants": data(GASES, PLANTS)},
            at_least=data(GASES, low=-9),
            at_most=data(GASES, GOODS, low=50),
        ),
        "whole": Constraint(data(everyone), at_most=data(GOODS, low=50)),
        "mixing": Constraint(data(GASES, everyone, GOODS, fixed=[0]), at_most=data(GASES, low=99)),
        "zones": Constraint.groups(
            data(everyone, values=list("nssns")), at_most=data(ZONES, GOODS)
        ),
        "nodes": Constraint.flow({"farms": None, "plants": links}, data(NODES, GOODS)),
    }
    total = data(GOODS, fixed=[0])
    problem = Problem({"farms": farms, "plants": plants}, total, constraints=constraints)
    x = {"farms": data(FARMS, GOODS), "plants": data(PLANTS, GOODS)}
    method = Pairwise(samplers.Weighted(data(everyone)))
    return problem, conform(problem, x, "x"), method._aligned_with(problem)[0].sampling.weights


@pytest.mark.parametrize("seed", range(1, 9))
def test_shuffling_any_labelled_axis_changes_nothing(seed):
    expected, shuffled = (jax.tree.leaves(labelled_problem(s)) for s in (0, seed))
    for mine, theirs in zip(shuffled, expected, strict=True):
        np.testing.assert_array_equal(*np.broadcast_arrays(mine, theirs))


@pytest.mark.slow
def test_a_tree_of_blocks_keeps_its_labels_and_prices_come_back_under_theirs():
    plants = {"g": Blocks(square, pd.Series({"coal": 1, "wind": 1}))}
    rates = pd.DataFrame({"wind": [0, 0], "coal": [1, 1]}, ["co2", "nox"])
    caps = {"gases": Constraint(rates, at_most=pd.Series({"nox": 5, "co2": 1}))}
    solution = solve(Problem(plants, 10, constraints=caps))
    np.testing.assert_allclose(solution.x["g"], [1, 9])
    assert solution.price_table("gases")["price"].to_dict() == pytest.approx({"co2": -16, "nox": 0})
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), solution)
    assert batch.price_table().loc[(1, "gases", "co2"), "price"] == pytest.approx(-16)
    with pytest.raises(KeyError, match="no constraint 'water'.*gases"):
        solution.price_table("water")


def test_blocks_without_labels_take_the_first_that_they_meet():
    first, second = pd.Series({"p": 1, "q": 2, "r": 3}), pd.Series({"r": 6, "q": 5, "p": 4})
    for blocks in (THREE, [costs.quadratic([1, 2]), costs.quadratic([3])]):
        both = {"a": Constraint(first, 0), "b": Constraint(second, 0)}
        matrix = Problem(blocks, constraints=both).constraints["b"].matrix
        assert np.concatenate(jax.tree.leaves(matrix)).tolist() == [4, 5, 6]
    lone = {"p": jnp.square, "q": jnp.square, "r": jnp.square}
    assert rows_of(lone, Constraint(second, 0))[0] == [[4, 5, 6]]


def test_blocks_are_aligned_again_for_other_goods_and_after_pickling():
    caps = pd.DataFrame({"jan": [1, 2], "feb": [3, 4]})
    first = Problem(costs.quadratic([1, 1], upper=caps), pd.Series({"feb": 0, "jan": 0}))
    for blocks in (first.blocks, pickle.loads(pickle.dumps(first)).blocks):
        assert blocks.upper.tolist() == [[3, 1], [4, 2]]
        other = Problem(blocks, pd.Series({"jan": 0, "feb": 0}))
        assert other.blocks.upper.tolist() == [[1, 3], [2, 4]]


def test_a_repeated_label_in_a_bound_is_named():
    with pytest.raises(ValueError, match="supply has the label 'a' more than once"):
        Constraint.flow([("a", "b"), ("b", "c")], pd.Series([1, 2, -1, -2], list("aacc")))
    rows = Constraint(pd.DataFrame(np.eye(3), list("uvw")), pd.Series([1, 2, 3], list("uuv")))
    with pytest.raises(ValueError, match="equals has the label 'u' more than once"):
        rows_of(THREE, rows)


@pytest.mark.parametrize(
    "kind", [pd.Series, lambda v: pd.Series(v).tolist(), pd.Categorical, pd.array]
)
def test_any_missing_value_means_no_group(kind):
    assert rows_of(THREE, Constraint.groups(kind(["n", None, None]), at_most=1))[0] == [[1, 0, 0]]


def test_an_ordered_categorical_keeps_its_order_and_another_warns():
    ages = ["young", "middle", "old"]
    ordered = pd.Series(pd.Categorical(ages, ages, ordered=True))
    assert rows_of(THREE, Constraint.groups(ordered, [10, 20, 30]))[0] == np.eye(3).tolist()
    with pytest.warns(UserWarning, match="categories are not ordered"):
        rows_of(THREE, Constraint.groups(ordered.cat.as_unordered(), [10, 20, 30]))


def test_true_and_false_are_the_labels_one_and_zero():
    blocks = Blocks(square, pd.Series([1, 1], [0, 1]), upper=pd.Series([5, 7], [True, False]))
    assert Problem(blocks).blocks.upper.tolist() == [7, 5]


def test_any_hashable_is_a_group_or_a_node():
    pairs = [("n", 1), ("s", 1), ("n", 1)]
    days = pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-01"]))
    for labels in (pairs, pd.MultiIndex.from_tuples(pairs), pd.DataFrame(pairs), days):
        bounds = {days[1]: 2} if labels is days else pd.Series({("s", 1): 2})
        found = rows_of(THREE, Constraint.groups(labels, at_most=bounds))
        assert (found[0], found[2]) == ([[1, 0, 1], [0, 1, 0]], [np.inf, 2])
    path = networkx.grid_2d_graph(1, 4).edges
    assert rows_of(THREE, Constraint.flow(path, {(0, 3): -1, (0, 0): 1}))[1] == [1, 0, 0, -1]
    supply = pd.Series([2, -2], ["s", "t"], dtype="Int64")
    mixed = rows_of(THREE, Constraint.flow([("s", 1), (1, "t"), ("s", "t")], supply))
    assert mixed[:2] == [[[-1, 1, 0], [1, 0, 1], [0, -1, -1]], [0, 2, -2]]


def test_tables_of_other_libraries_are_params():
    columns = {"a": [1, 2], "name": ["x", "y"]}
    for table in (polars.DataFrame(columns), pd.DataFrame(columns).to_xarray()):
        assert Problem(Blocks(lambda x, p: p["a"] * x, table)).value([1, 10]) == 21


def test_a_graph_and_stacked_starts_go_by_label(key):
    problem = Problem(costs.quadratic(pd.Series([1, 1, 1], list("pqr"))), 6)
    star = Pairwise(Graph.from_networkx(networkx.Graph([("r", "p"), ("r", "q")])))
    assert (jaxcd.sample_pairs(problem, key, 9, method=star) == 2).any(1).all()
    starts = pd.DataFrame({"r": [3, 6], "q": [2, 0], "p": [1, 0]})
    assert as_start(starts, problem, [0, 1]).points.tolist() == [[1, 2, 3], [0, 0, 6]]


def test_labels_outlive_tree_map_and_rows_that_differ_are_refused():
    named = costs.quadratic(pd.Series([1, 2, 3], list("pqr")))
    row = Constraint(pd.Series([1, 2, 3], list("rqp")), 0)
    assert rows_of(jax.tree.map(np.asarray, named), row)[0] == [[3, 2, 1]]
    other_rows = [pd.DataFrame(np.ones((2, 3)), labels) for labels in (["a", "b"], ["a", "c"])]
    with pytest.raises(ValueError, match=r"\['a', 'c'\], which cannot be paired off"):
        rows_of([THREE, THREE], Constraint(other_rows, 0))


def test_repeated_places_of_a_bcoo_are_summed():
    one = BCOO.fromdense(np.array([[1.0, 0, 2]]))
    both = one * 10001 + one * -10000

    def rows(matrix):
        return flat_of(Problem(THREE, constraints={"c": Constraint(matrix, 1)})).rows

    for found in (rows(both), jax.jit(rows)(both)):
        assert found.sizes.values.sum() * found.divisors == 3
    assert Problem(THREE, constraints={"c": Constraint(both, 1)}).constraints[
        "c"
    ].matrix.values.tolist() == [1, 2]


def test_a_table_without_pandas_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match=r"jaxcd\[tables\]"):
        import_pandas()


def test_a_missing_text_in_a_column_that_is_not_read_gives_no_warning():
    media = pd.DataFrame({"target": [10, 10], "agency": ["north", None]}, index=["tv", "web"])
    blocks = Blocks(lambda x, p: (x - p["target"]) ** 2, media)
    assert Problem(blocks, 8).value([7, 1]) == 90


HOURS = pd.date_range("2026-01-05 17:00", periods=3, freq="h", name="hour")


def day(demand, **options):
    plants = pd.DataFrame({"a": [1.0, 3.0]}, index=["coal", "gas"])
    blocks = Blocks(lambda x, p: (p["a"] / 2 * x**2).sum(), plants, lower=0, upper=7)
    return Problem(blocks, demand, **options)


def test_prices_and_tidy_tables_carry_the_labels_of_the_goods():
    solution = solve(day(pd.Series([4.0, 8, 10], HOURS)))
    prices = solution.price_table("total")
    pd.testing.assert_series_equal(prices["price"], pd.Series([3.0, 6, 9], HOURS, name="price"))
    pd.testing.assert_frame_equal(solution.price_table(), prices)
    tidy = solution.to_dataframe(tidy=True)
    assert list(tidy) == ["block", "good", "x", "marginal_cost", "limit", "limit_price"]
    peak = tidy.set_index(["block", "good"]).loc["coal", HOURS[2]]
    assert (peak.x, peak.limit, peak.limit_price) == (7, "upper", pytest.approx(-2))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), solution).to_dataframe(tidy=True)
    pd.testing.assert_frame_equal(batch[6:].drop(columns="batch").reset_index(drop=True), tidy)
    assert batch["batch"].tolist() == [0] * 6 + [1] * 6


def test_a_tidy_table_of_scalar_blocks_in_several_families():
    table = solve(Problem({"a": lambda x: x**2, "b": lambda x: 3 * x**2}, 4)).to_dataframe(
        tidy=True
    )
    assert table["family"].tolist() == ["a", "b"] and table["block"].tolist() == [0, 0]
    np.testing.assert_allclose(table[["x", "cost"]], [[3, 9], [1, 3]])


def test_messages_name_rows_and_goods_by_their_labels():
    with pytest.raises(ValueError, match=r"total\[2026-01-05 18:00:00\] is 15"):
        solve(day(pd.Series([4.0, 15, 10], HOURS)))
    caps = pd.DataFrame([[9, 9, np.nan]], ["coal"], HOURS)
    with pytest.raises(ValueError, match=r"NaN in row \['coal', 2026-01-05 19:00:00\]"):
        day(
            pd.Series(4.0, HOURS),
            constraints={"c": Constraint.groups(["coal", None], at_most=caps)},
        )


@pytest.mark.slow
def test_a_proof_of_infeasibility_names_its_rows_by_their_labels():
    caps = {"caps": Constraint.groups(["coal", None], at_most=5)}
    named = r"total \(row 2026-01-05 18:00:00\) and .*\(row \['coal', 2026-01-05 18:00:00\]\)"
    with pytest.raises(ValueError, match=named):
        solve(day(pd.Series([4.0, 13, 10], HOURS), constraints=caps))
