"""Whatever has labels is matched by label through every transformation, or refused."""

import dataclasses

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxcd
from jaxcd import Blocks, Constraint, Graph, Pairwise, Problem, costs, samplers
from jaxcd._compat import caches

pytestmark = pytest.mark.filterwarnings("error")
START = pd.Series({"a": 8.0, "b": 0, "c": 0, "d": 0})


def labelled(labels):
    return Problem(costs.quadratic(pd.Series(1.0, list(labels))), 8)


def path(order, **options):
    return Graph.from_networkx(nx.path_graph(order), **options)


def drawn(problem, graph):
    return jaxcd.sample_pairs(problem, jax.random.key(0), 60, method=Pairwise(graph))


def by_label(pairs, labels):
    return {frozenset(labels[k] for k in pair) for pair in np.asarray(pairs).tolist()}


def edges_of(nodes):
    return set(map(frozenset, nx.path_graph(nodes).edges))


def through_vmap(problem, graph):
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), (problem, graph))
    return jax.vmap(drawn)(*stacked)[1]


WAYS = {
    "plain": drawn,
    "jit": jax.jit(drawn),
    "jit of the graph": lambda problem, graph: jax.jit(lambda g: drawn(problem, g))(graph),
    "jit of the problem": lambda problem, graph: jax.jit(lambda p: drawn(p, graph))(problem),
    "device_put": lambda *both: drawn(*jax.device_put(both)),
    "vmap": through_vmap,
}


@pytest.mark.parametrize("way", WAYS)
def test_the_pairs_are_the_edges_of_the_users_network(way):
    """The cases follow each other, so a program that is reused for other labels would show."""
    for blocks, nodes in [("cadb", "abcd"), ("bcda", "abcd"), ([2, 0, 3, 1], range(4))]:
        pairs = WAYS[way](labelled(blocks), path(nodes))
        assert by_label(pairs, blocks) == edges_of(nodes)


@pytest.mark.slow
def test_the_exact_mean_under_jit_is_that_of_gossip_on_the_path():
    moment = np.outer(START - 2, START - 2)
    differences = -np.diff(np.eye(4), axis=0)
    for _ in range(5):
        steps = [np.eye(4) - np.outer(b, b) / 2 for b in differences]
        moment = np.mean([step @ moment @ step for step in steps], 0)

    @jax.jit
    def gap(problem, graph):
        return jaxcd.theory.exact_expectation(
            problem, 5, x0=START, method=Pairwise(graph), gap=True
        )

    assert gap(labelled("cadb"), path("abcd"))[-1] == pytest.approx(np.trace(moment) / 2)


@pytest.mark.parametrize(
    "blocks", [costs.quadratic([1.0] * 4), [costs.quadratic([1.0]), costs.quadratic([1.0] * 3)]]
)
@pytest.mark.parametrize("graph", [path("cadb"), path("abcd", nodes="cadb")])
def test_blocks_without_labels_take_the_graphs_and_the_start_follows(blocks, graph, key):
    x0 = [START[["c"]], START[["a", "b", "d"]]] if isinstance(blocks, list) else START
    state = Pairwise(graph).init(Problem(blocks, 8), key, x0)
    assert jnp.concatenate(jax.tree.leaves(state.x)).tolist() == [0, 8, 0, 0]


def test_a_study_matches_its_start_with_its_sampler(key):
    weights = samplers.Weighted(pd.Series(1.0, list("cadb")))
    problem = Problem(costs.quadratic([1.0] * 4), 8)
    assert jaxcd.run(problem, key, 0, method=Pairwise(weights), x0=START).x.tolist() == [0, 8, 0, 0]


def test_labels_that_a_constraint_gives_to_numbered_blocks_hold_for_later_arguments():
    row = {"c": Constraint(pd.Series(1.0, list("cadb")), at_most=99)}
    with pytest.warns(UserWarning, match="matched by position"):
        problem = Problem(costs.quadratic(pd.Series([1.0, 2, 3, 4])), 8, constraints=row)
    assert jax.jit(lambda problem: problem.value(START))(problem) == 64


def test_a_method_inside_the_users_own_still_goes_by_label(key):
    @dataclasses.dataclass(frozen=True)
    class Wrapped(jaxcd.Method):
        inner: jaxcd.Method

        def init(self, problem, key, x0=None):
            return self.inner.init(problem, key, x0)

        def step(self, problem, state):
            return self.inner.step(problem, state)

    inner, problem = Pairwise(path("abcd")), labelled("cadb")
    found, expected = (
        jaxcd.run(problem, key, 4, method=m, x0=START).x for m in (Wrapped(inner), inner)
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_probabilities_go_by_their_edges_in_either_direction(kind):
    given = kind({(2, 1): 9.0, (0, 1): 1.0})
    for graph in (path(3, probabilities=given), Graph([(0, 1), (1, 2)], given)):
        assert graph.probabilities.tolist() == [1, 9]
    named = kind({("c", "b"): 9.0, ("a", "b"): 1.0})
    assert path("abc", probabilities=named).probabilities.tolist() == [1, 9]
    parallel = nx.MultiGraph([(0, 1), (0, 1)])
    keyed = kind({(1, 0, 1): 9.0, (0, 1, 0): 1.0})
    assert Graph.from_networkx(parallel, keyed).probabilities.tolist() == [1, 9]
    with pytest.raises(ValueError, match=r"\(2, 0\) is unknown"):
        path(3, probabilities=kind({(0, 2): 9.0, (0, 1): 1.0}))


def test_labels_that_cannot_be_paired_off_are_refused():
    with pytest.raises(ValueError, match="The graph has the labels.*'e' is unknown"):
        drawn(labelled("abcd"), path("abce"))
    with pytest.raises(ValueError, match="x has the labels.*one is repeated"):
        labelled("abcd").value(pd.Series(2.0, list("abcc")))
    with pytest.raises(ValueError, match="Labels"):
        jax.tree.map(jnp.add, labelled("abcd"), labelled("dcba"))


def test_numbered_nodes_are_the_blocks_in_order_where_those_have_names():
    assert by_label(drawn(labelled("cadb"), path(4)), "cadb") == edges_of("cadb")


def test_the_goods_labels_do_not_pass_so_days_stack_and_a_labelled_argument_is_refused():
    caps = pd.DataFrame({"am": [5.0, 6], "pm": [7.0, 8]})
    blocks = Blocks(lambda x, a: a * (x**2).sum(), [1.0, 2], upper=caps.to_numpy())
    days = [Problem(blocks, pd.Series(1.0, hours)) for hours in (["am", "pm"], ["x", "y"])]
    assert jax.tree.map(jnp.add, *days).total.tolist() == [2, 2]
    with pytest.raises(ValueError, match="own labels do not pass through jit"):
        jax.jit(lambda problem: problem.value(caps))(days[0])
    by_hour = Blocks(lambda x, a: a * (x**2).sum(), [1.0, 2], upper=caps)
    with pytest.raises(ValueError, match="own labels do not pass through jit"):
        Problem(jax.device_put(by_hour), pd.Series(1.0, ["pm", "am"]))


def test_other_labels_and_an_equal_sampler_compile_nothing(key, monkeypatch):
    def study(labels):
        jaxcd.run(labelled(labels), key, 3, method=Pairwise(path(labels)))
        jaxcd.run(labelled(labels), key, 3, method=Pairwise(samplers.Shuffled()))

    study("abcd")
    monkeypatch.setattr(caches, "OnLeaves", None)
    monkeypatch.setattr(jax, "jit", None)
    study("zyxw")
