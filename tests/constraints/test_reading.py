"""How constraints may be written, and the errors for those that may not. Nothing is solved here."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

from jaxcd import Blocks, Constraint, Problem, costs
from jaxcd._model.constraints.matrix import Sparse
from jaxcd._problem.problem import flat_of

inf = np.inf
THREE = costs.quadratic([1, 2, 3])
TWO_FAMILIES = {"a": costs.quadratic([1, 2]), "b": costs.quadratic([3])}
A = np.array([[1.0, 0, 2], [0, -1, 3]])


@jax.jit
def _rows(problem):
    rows = flat_of(problem).constraint
    lower, upper = (bound * rows.divisors for bound in rows.bounds)
    return rows.matrix.toarray() * rows.divisors[:, None], lower, upper


def rows_of(blocks, constraint, **options):
    return [a.tolist() for a in _rows(Problem(blocks, constraints={"c": constraint}, **options))]


@pytest.mark.parametrize(
    "blocks, matrix",
    [
        (THREE, A.tolist()),
        (THREE, sparse.csr_matrix(A)),
        (THREE, BCOO.fromdense(A, nse=6)),
        (TWO_FAMILIES, {"a": sparse.coo_array(A[:, :2]), "b": A[:, 2:]}),
        (TWO_FAMILIES, A),
        (TWO_FAMILIES, sparse.csc_array(A)),
    ],
)
def test_every_form_gives_the_same_matrix(blocks, matrix):
    assert rows_of(blocks, Constraint(matrix, at_most=[1, None])) == [
        A.tolist(),
        [-inf] * 2,
        [1, inf],
    ]


def test_a_row_applies_to_each_good_unless_it_mixes_them():
    each = rows_of(THREE, Constraint(A, [[1, 2, 3], [4, 5, 6]]), shape=(3,))
    assert each[:2] == [np.kron(A, np.eye(3)).tolist(), [1, 2, 3, 4, 5, 6]]
    assert rows_of(THREE, Constraint(A, [1, 4]), shape=(3,))[1] == [1, 1, 1, 4, 4, 4]
    mixing = np.arange(12.0).reshape(2, 3, 2)
    for matrix in (mixing, sparse.csr_array(mixing.reshape(2, 6))):
        assert rows_of(THREE, Constraint(matrix, 1), shape=2)[0] == mixing.reshape(2, 6).tolist()


def test_the_sum_is_fixed_only_as_before_or_when_asked():
    assert Problem(THREE).total == 0
    assert Problem(THREE, shape=(2,)).total is None
    one = Constraint({"a": None, "b": [2]}, 1)
    assert rows_of(TWO_FAMILIES, one)[0] == [[0, 0, 2]]
    assert rows_of(TWO_FAMILIES, one, at_least=5) == [[[1, 1, 1], [0, 0, 2]], [5, 1], [inf, 1]]


def test_groups_are_sorted_and_may_be_empty():
    members = [[0, 1, 0], [1, 0, 1]]
    assert rows_of(THREE, Constraint.groups(["y", "x", "y"], at_most=[1, 2]))[0] == members
    assert rows_of(THREE, Constraint.groups(["y", None, "y"], at_most=1))[0] == members[1:]
    with_empty = [[members[0], [0, 0, 0], members[1]], [-inf] * 3, [1, 2, 3]]
    for labels, caps in (
        (list("zxz"), {"z": 3, "y": 2, "x": 1}),
        (list("zxz"), pd.Series({"z": 3, "y": 2, "x": 1})),
        (pd.Series(pd.Categorical(list("zxz"), list("xyz"))), [1, 2, 3]),
        ([2, 0, 2], [1, 2, 3]),
    ):
        assert rows_of(THREE, Constraint.groups(labels, at_most=caps)) == with_empty


def test_flow_is_out_less_in():
    incidence, supply = [[1, 0, -1], [-1, 1, 0], [0, -1, 1]], [2, 0, -2]
    assert rows_of(THREE, Constraint.flow([(0, 1), (1, 2), (2, 0)], supply))[:2] == [
        incidence,
        supply,
    ]
    named = Constraint.flow([("a", "b"), ("b", "c"), ("c", "a")], {"c": -2, "a": 2})
    assert rows_of(THREE, named)[:2] == [incidence, supply]
    two_goods = Constraint.flow([(0, 1), (1, 2), (2, 0)], np.ones((3, 2)))
    assert Problem(THREE, constraints={"c": two_goods}).at_most.shape == (2,)


def test_labelled_columns_are_matched_by_label():
    blocks = costs.quadratic(pd.Series([1, 2, 3], list("pqr")))
    table = pd.DataFrame(A, ["u", "v"], list("pqr"))[list("rpq")]
    assert rows_of(blocks, Constraint(table, pd.Series({"v": 2, "u": 1})))[:2] == [
        A.tolist(),
        [1, 2],
    ]


@pytest.mark.parametrize(
    "constraint, cause",
    [
        (Constraint([1, 2], 0), r"shape \(2,\), but for 3 blocks"),
        (Constraint(A.T, 0), r"shape \(3, 2\)"),
        (Constraint(sparse.csr_array(A.T), 0), r"shape \(3, 2\)"),
        (Constraint(np.ones((1, 3, 2)), 0), r"shape=\(n,\)"),
        (Constraint([1, np.nan, 1], 0), "NaN"),
        (Constraint(sparse.csr_array([[1, inf, 1]]), 0), "infinite"),
        (Constraint(A, [1, 2, 3]), "equals has shape"),
        (Constraint(A, at_most=[1, np.nan]), "at_most is NaN in row 1"),
        (Constraint(A, at_least=[0, 2], at_most=1), "exceeds at_most in row 1"),
        (Constraint(None, 0), "no block takes part"),
        (Constraint.groups([0, 1], at_most=1), r"labels have shape \(2,\)"),
        (Constraint.groups(list("xyx"), {"x": 1}), "no entry for the label 'y'"),
        (Constraint.groups(list("xyx"), at_most=pd.Series([1, 2])), "by position"),
        (Constraint.flow([(0, 1), (1, 2), (2, 3)], [1, 0, -1]), "supply lists 3 nodes"),
        (Constraint(np.ones((5001, 3)), 0), "5,001 dense rows, and the limit is 5,000"),
    ],
)
def test_errors_name_the_constraint(constraint, cause):
    with pytest.raises(ValueError, match=rf"constraints\['carbon'\].*{cause}"):
        Problem(THREE, constraints={"carbon": constraint})


def test_other_mistakes():
    for make, cause in (
        (lambda: Constraint(A), "needs either equals"),
        (lambda: Constraint(A, 1, at_most=2), "needs either equals"),
        (
            lambda: Problem(
                THREE, constraints={"c": Constraint(sparse.csr_array(np.ones((6000, 3))), 0)}
            ),
            "6,000 rows",
        ),
        (lambda: Problem(THREE, 1, at_most=2), "either total"),
        (lambda: Problem(THREE, at_least=2, at_most=1), "exceeds at_most"),
        (lambda: Problem(THREE, [1, 2], shape=(3,)), r"a block has shape \(3,\)"),
        (
            lambda: Problem(TWO_FAMILIES, constraints={"c": Constraint({"a": [1, 1]}, 0)}),
            "tree structure",
        ),
        (lambda: Problem(THREE, constraints={"c": Constraint(A, [1, 2])}, shape=2), "either axis"),
    ):
        with pytest.raises(ValueError, match=cause):
            make()
    with pytest.raises(TypeError, match="must map names"):
        Problem(THREE, constraints=[Constraint(A, 0)])


def test_rows_of_goods_with_no_shape_get_a_warning():
    blocks = Blocks(lambda x, c: ((x - c) ** 2).sum(), np.ones((3, 2)))
    with pytest.warns(UserWarning, match=r"shape=\(2,\)"):
        Problem(blocks, constraints={"c": Constraint(A, 0)})
    with pytest.raises(TypeError, match="got None"):
        Problem(blocks, None)


def test_an_array_of_mostly_zeros_is_stored_as_sparse():
    blocks = Blocks(lambda x, a: a * x**2, np.ones(300))
    problem = Problem(blocks, constraints={"c": Constraint(np.eye(300), at_most=1)})
    assert isinstance(problem.constraints["c"].matrix, Sparse)


def test_a_problem_survives_pickling_and_rebuilding():
    problem = Problem(THREE, constraints={"c": Constraint.groups([1, 0, 1], at_most=[1, 2])})
    rebuilt = Problem(problem.blocks, constraints=problem.constraints)
    for other in (pickle.loads(pickle.dumps(problem)), rebuilt):
        assert jax.tree.structure(other) == jax.tree.structure(problem)
        assert all(map(np.array_equal, jax.tree.leaves(other), jax.tree.leaves(problem)))
