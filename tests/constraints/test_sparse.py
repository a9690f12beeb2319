"""The sparse factorization on the host, and the count of its size."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg, sparse

from jaxcd import Blocks, Constraint, Problem, solve
from jaxcd._solve.kkt import symbolic
from jaxcd._solve.kkt.sparse import solve_sparse
from tests.constraints.test_solve import grid


def system(seed, goods):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array((9, 8 * goods), density=0.3, random_state=goods)
    roots = rng.normal(size=(8, goods, goods))
    inverse = roots @ roots.swapaxes(1, 2) + np.eye(goods)
    inverse[0] = 0  # a block that is held
    dense, D = matrix.toarray(), linalg.block_diag(*inverse)
    E, r, b = rng.uniform(0.1, 1, 9), rng.normal(size=8 * goods), rng.normal(size=9)
    dy = np.linalg.solve(dense @ D @ dense.T + np.diag(E), b - dense @ D @ r)
    arguments = matrix.row, matrix.col, matrix.data, inverse.squeeze(), E, r, b
    return arguments, np.append(D @ (r + dy @ dense), dy)


def test_threads_with_other_numbers_and_patterns_each_get_their_own_answer():
    systems = [system(seed, goods) for goods in (1, 3) for seed in range(3)] * 30
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda case: np.append(*solve_sparse(*case[0])), systems)
    for answer, (_, expected) in zip(answers, systems, strict=True):
        np.testing.assert_allclose(answer, expected, atol=1e-12)


@pytest.mark.parametrize("goods", [1, 4])
def test_the_count_is_near_the_size_of_the_real_factor(goods):
    import qdldl

    edges = grid(30)
    places = edges.ravel(), np.repeat(np.arange(len(edges)), 2)
    links = sparse.coo_array((np.ones(edges.size), places))
    matrix = sparse.kron(links, sparse.eye_array(goods), format="coo")
    if goods == 1:
        whole = sparse.block_array([[None, matrix.T], [matrix, None]])
    else:
        whole = sparse.kron(links @ links.T, np.ones((goods, goods)))
    factor = qdldl.Solver(sparse.csc_matrix(whole + 99 * sparse.eye_array(whole.shape[0])))
    count = symbolic.factor_nonzeros(symbolic.Pattern(matrix.row, matrix.col, matrix.shape, goods))
    assert count == pytest.approx(factor.factors()[0].nnz, rel=0.15)


def test_too_large_a_problem_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(symbolic, "host_bytes", lambda: 16e9)
    edges = grid(40)
    roads = Blocks(lambda x, a: a * x.sum() ** 2, np.ones(len(edges)), lower=0)
    problem = Problem(roads, constraints={"trips": Constraint.flow(edges, np.zeros((1600, 200)))})
    for call in (solve, lambda problem: problem.project(np.zeros((len(edges), 200)))):
        with pytest.raises(
            ValueError, match=r"320,000 rows .* needs \d\d\.\d GB. The limit is 4.0"
        ):
            call(problem)


def test_a_zero_pivot_gives_nan_and_not_the_last_factor():
    def solved(values):
        places = np.array([0, 1]), np.array([0, 1])
        return solve_sparse(*places, np.array(values), np.ones(2), np.zeros(2), *np.ones((2, 2)))

    solved([1.0, 2.0])
    assert np.isnan(solved([1.0, 0.0])).all()


@pytest.mark.slow
def test_ctrl_c_during_a_factorization_is_an_interrupt(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    edges = grid(20)
    supply = np.append(np.ones(399), -399)
    links = Blocks(lambda x, a: a * x**2, np.ones(len(edges)))
    monkeypatch.setattr("jaxcd._solve.kkt.sparse._taken_for", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(Problem(links, constraints={"flow": Constraint.flow(edges, supply)}))
