"""Time `solve` beside its peers, and check that they find the same least cost.

python -m benchmarks.solving [--write] [the names of any problems]

Each function here gives a problem's name, a call of `solve`, and a function that sets up the peers.
"""

import functools
import sys

import cvxpy
import jax
import numpy as np
from scipy import sparse

import jaxcd
from benchmarks import grids, harness, solve_peers, workloads

SAMPLED = 40  # Of a batch of demands, the peers are timed on one in so many.


def value_of(problem):
    def call():
        solution = jaxcd.solve(problem)
        assert solution.converged
        return solution.value

    return call


def by_clarabel(cost, constraints):
    """The model is built once, so that CVXPY reuses its compilation."""
    model = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    return lambda: model.solve("CLARABEL")


def logistic():
    problem = workloads.make("logistic", 100_000).problem
    params, ours = problem.blocks.params, value_of(problem)

    def peers():
        return {
            "CVXPY": solve_peers.logistic_cvxpy(params),
            "NumPy": solve_peers.logistic_numpy(params, ours() * (1 + 1e-9)),
        }

    return "100,000 logistic blocks", ours, peers


def small():
    grid = grids.read(grids.cases()["case24_ieee_rts"])
    load = grid.load.sum()

    def peers():
        return {
            "CVXPY": functools.partial(solve_peers.dispatch_cvxpy(grid[:5]), load),
            "PIQP": functools.partial(solve_peers.dispatch_piqp(grid[:5]), load),
        }

    return "33 plants", value_of(jaxcd.Problem(grid.plants, load)), peers


def year():
    blocks, hours = jaxcd.datasets.ieee300(limits=True).blocks, np.arange(8760)
    demands = (
        21_000 + 5000 * np.sin(2 * np.pi * hours / 24) + 4000 * np.cos(2 * np.pi * hours / 8760)
    )
    ours = jax.jit(jax.vmap(lambda demand: jaxcd.solve(jaxcd.Problem(blocks, demand)).value))
    a, slope = (np.asarray(blocks.params[name]) for name in ("a", "slope"))
    plants = a, slope, 0 * a, np.array(blocks.lower), np.array(blocks.upper)
    plants = [np.broadcast_to(array, a.shape).copy() for array in plants]

    def peers():
        peer, direct = solve_peers.dispatch_cvxpy(plants), solve_peers.dispatch_piqp(plants)
        return {
            "CVXPY": lambda: sum(map(peer, demands[::SAMPLED])),
            "PIQP": lambda: sum(map(direct, demands[::SAMPLED])),
        }

    return "8,760 demands under `vmap`", lambda: ours(demands)[::SAMPLED].sum(), peers


def entropy():
    count, rng = 50_000, np.random.default_rng(0)
    traits, targets = rng.normal(size=(20, count)), rng.uniform(-0.1, 0.1, 20)
    weights = jaxcd.costs.entropy(np.ones(count))
    means = jaxcd.Constraint(traits, count * targets)
    problem = jaxcd.Problem(weights, total=count, constraints={"means": means})

    def dual_newton():
        y = np.zeros(len(traits))
        while True:
            w = np.exp(scores := y @ traits)
            total = w.sum()
            mean = traits @ w / total
            if np.abs(mean - targets).max() < 1e-11:
                return count * (w @ scores / total + np.log(count / total))
            y -= np.linalg.solve(
                (traits * w) @ traits.T / total - np.outer(mean, mean), mean - targets
            )

    def peers():
        x = cvxpy.Variable(count)
        rows = [cvxpy.sum(x) == count, traits @ x == count * targets]
        return {
            "CVXPY": by_clarabel(-cvxpy.sum(cvxpy.entr(x)), rows),
            "NumPy": dual_newton,
        }

    return f"{count:,} survey weights, 20 rows", value_of(problem), peers


def flow():
    side, rng = 100, np.random.default_rng(0)
    nodes = np.arange(side**2).reshape(side, side)
    edges = np.concatenate([np.stack([n[:-1], n[1:]], -1).reshape(-1, 2) for n in (nodes, nodes.T)])
    a, feasible = rng.uniform(0.5, 2, len(edges)), rng.uniform(-1, 1, len(edges))
    supply = np.bincount(edges.ravel(), np.outer(feasible, [1, -1]).ravel())
    links = jaxcd.Blocks(lambda x, a: a * x**2 + x**4 / 10, a, lower=-1, upper=1)
    problem = jaxcd.Problem(links, constraints={"flow": jaxcd.Constraint.flow(edges, supply)})

    def peers():
        x, places = cvxpy.Variable(len(edges)), (edges.ravel(), np.repeat(np.arange(len(edges)), 2))
        incidence = sparse.csr_array((np.tile([1.0, -1.0], len(edges)), places))
        cost = (
            cvxpy.sum_squares(cvxpy.multiply(np.sqrt(a), x))
            + cvxpy.sum_squares(cvxpy.square(x)) / 10
        )
        return {"CVXPY": by_clarabel(cost, [incidence @ x == supply, x >= -1, x <= 1])}

    return f"flow on {side**2:,} nodes", value_of(problem), peers


def power_flow():
    grid, levels = grids.read(grids.cases()["case118_ieee"]), np.linspace(0.7, 1.1, 1000)
    factors, plants = grid.transfer_factors(), grid.plants
    by_plant, by_load = factors @ grid.at_bus, factors @ grid.load

    @jax.jit
    @jax.vmap
    def dispatch(level):
        middle = level * by_load
        lines = jaxcd.Constraint(
            by_plant, at_least=middle - grid.rating, at_most=middle + grid.rating
        )
        solution = jaxcd.solve(
            jaxcd.Problem(plants, level * grid.load.sum(), constraints={"lines": lines})
        )
        return solution.value, solution.converged

    def ours():
        values, converged = dispatch(levels)
        assert converged.all()
        return values[::SAMPLED].sum()

    def peers():
        peer, sample = grids.by_cvxpy(grid), levels[::SAMPLED]
        direct = solve_peers.power_flow_piqp(grid)
        return {
            "CVXPY": lambda: sum(peer(level)[0] for level in sample),
            "PIQP": lambda: sum(direct(level)[0] for level in sample),
        }

    return f"{len(levels):,} power flows, 118 buses", ours, peers


def trading():
    count, rng = 100_000, np.random.default_rng(0)
    a, c, fee = rng.uniform(0.1, 15, count), rng.uniform(-15, 15, count), rng.uniform(0, 50, count)
    traders = jaxcd.Blocks(
        lambda x, p: p[0] / 2 * (x - p[1]) ** 2, (a, c), penalty=jaxcd.penalties.l1(fee)
    )

    def peers():
        x = cvxpy.Variable(count)
        cost = cvxpy.sum_squares(cvxpy.multiply(np.sqrt(a / 2), x - c)) + fee @ cvxpy.abs(x)
        # As purchases and sales. With a fee, no block does both, so the cross term is 0.
        sides = np.repeat([1.0, -1.0], count)
        limits = np.zeros(2 * count), np.full(2 * count, np.inf)
        split = solve_peers.by_piqp(
            np.tile(a, 2), np.tile(fee, 2) - sides * np.tile(a * c, 2), limits, sides[None]
        )
        return {
            "CVXPY": by_clarabel(cost, [cvxpy.sum(x) == count]),
            "PIQP": lambda: split(np.array([float(count)]))[0] + a @ c**2 / 2,
        }

    return (
        f"{count:,} blocks, L1 penalty",
        value_of(jaxcd.Problem(traders, count)),
        peers,
    )


def batch(blocks, rows):
    a, slopes, matrix, bound, ours = workloads.batch_with_rows(blocks, rows)

    def peers():
        # Its active-set method is several times as fast here as its interior-point method.
        solver = solve_peers.batch_moreau(a, matrix, bound, len(slopes), "active_set")
        return {"moreau": functools.partial(solver, slopes)}

    return f"{len(slopes):,} QPs, {blocks} blocks, {rows} rows", ours, peers


def network():
    """PIQP is set up in each call, because `solve` too scales and starts anew."""
    grid = grids.read(grids.cases()["case10000_goc"])
    peers = {"PIQP": lambda: solve_peers.power_flow_piqp(grid)()[0]}
    return "power flow, 10,000 buses", value_of(grid.by_angles()), lambda: peers


PROBLEMS = {
    make.__name__: make
    for make in (small, logistic, trading, year, entropy, flow, power_flow, network)
} | {"few_rows": lambda: batch(24, 4), "many_rows": lambda: batch(54, 60)}


def row(kind):
    name, ours, make_peers = PROBLEMS[kind]()
    first, peers = harness.seconds(ours), make_peers()
    for call in peers.values():
        np.testing.assert_allclose(call(), ours(), rtol=1e-5)
    times = harness.race({"ours": ours} | peers, rounds=15)
    share = SAMPLED if kind in ("year", "power_flow") else 1
    ratios = {peer: float(f"{share * times[peer] / times['ours']:.2g}") for peer in peers}
    peer = next(iter(peers))
    speed = (
        f"{ratios[peer]:g}× as fast as {peer}"
        if ratios[peer] > 1
        else f"{1 / ratios[peer]:.1f}× the time of {peer}"
    )
    harness.headline(f"solve {kind}", speed)
    cells = ", ".join(f"{peer} {ratio:g}" for peer, ratio in ratios.items())
    return [name, f"{first:.0f}", f"{times['ours'] * 1e3:,.1f}", cells]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = [row(kind) for kind in [kind for kind in PROBLEMS if kind in sys.argv] or PROBLEMS]
    text = harness.table(["problem", "first call, s", "then, ms", "peer's time / jaxcd's"], rows)
    harness.report("performance.md", "solving", f"{text}\n\n({harness.machine()}.)")


if __name__ == "__main__":
    main()
