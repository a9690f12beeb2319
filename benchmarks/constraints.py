"""Time `solve` with several constraints, with many goods and with a penalty, beside its peers.

python -m benchmarks.constraints [--write] [peers] [batches] [networks] [sizes]
"""

import functools
import sys

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxcd
from benchmarks import grids, harness, solve_peers, workloads

SAMPLED_LEVELS = 25  # of the demand levels, that the peers are timed on
LARGE_GRIDS = (
    "case500_goc",
    "case2869_pegase",
    "case4661_sdet",
    "case10000_goc",
    "case13659_pegase",
)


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


def entropy(scale=1):
    count, rng = 50_000 * scale, np.random.default_rng(0)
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
            "a dual Newton loop in NumPy": dual_newton,
        }

    return f"entropy balancing, N = {count:,}, 20 dense rows", value_of(problem), peers


def flow(scale=1):
    side, rng = round(100 * scale**0.5), np.random.default_rng(0)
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

    return f"flow with limits on a {side} × {side} grid", value_of(problem), peers


def power_flow(scale=1):
    grid, levels = grids.read(grids.cases()["case118_ieee"]), np.linspace(0.7, 1.1, 1000 * scale)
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
        return values[:: len(levels) // SAMPLED_LEVELS].sum()

    def peers():
        peer, sample = grids.by_cvxpy(grid), levels[:: len(levels) // SAMPLED_LEVELS]
        direct = solve_peers.power_flow_piqp(grid)
        return {
            "CVXPY with a parameter": lambda: sum(peer(level)[0] for level in sample),
            "PIQP": lambda: sum(direct(level)[0] for level in sample),
        }

    return f"DC power flow on 118 buses, {len(levels):,} demands under `vmap`", ours, peers


def hours(scale=1):
    count, rng = 300 * scale, np.random.default_rng(0)
    params = {"a": rng.uniform(0.002, 0.02, count), "b": rng.uniform(10, 40, count)}
    upper = rng.uniform(50, 400, count)
    demand = upper.sum() * (0.55 + 0.3 * np.sin(np.arange(240) * np.pi / 12))

    def cost(x, p):
        return jnp.sum(p["a"] * x**2 + p["b"] * x)

    problem = jaxcd.Problem(jaxcd.Blocks(cost, params, lower=0, upper=upper[:, None]), demand)

    def peers():
        units = jaxcd.Blocks(cost, params, lower=0, upper=upper)
        each = jax.jit(jax.vmap(lambda total: jaxcd.solve(jaxcd.Problem(units, total)).value))
        hour = solve_peers.dispatch_piqp(
            (2 * params["a"], params["b"], 0 * upper, 0 * upper, upper)
        )
        return {
            "`solve`, good by good under `vmap`": lambda: each(demand).sum(),
            "PIQP, good by good": lambda: sum(map(hour, demand)),
        }

    return f"{count:,} units over 240 hours, as goods", value_of(problem), peers


def trading(scale=1):
    count, rng = 100_000 * scale, np.random.default_rng(0)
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
        f"quadratic costs with an L1 penalty, N = {count:,}",
        value_of(jaxcd.Problem(traders, count)),
        peers,
    )


PROBLEMS = {make.__name__: make for make in (entropy, flow, power_flow, hours, trading)}


def peers():
    rows = []
    for make in [make for name, make in PROBLEMS.items() if name in sys.argv] or PROBLEMS.values():
        name, ours, make_peers = make()
        others = make_peers()
        times = harness.race({"ours": ours} | others, rounds=9)
        for peer, call in others.items():
            taken = times[peer] * (1000 / SAMPLED_LEVELS if make is power_flow else 1)
            figures = f"{times['ours'] * 1e3:,.1f}", peer, f"{taken * 1e3:,.1f}"
            if make is entropy and peer == "CVXPY":
                harness.headline(
                    "entropy",
                    f"{times['ours'] * 1e3:.0f} ms: {taken / times['ours']:.0f}× as fast as CVXPY",
                )
            difference = abs(float(call() / ours()) - 1)
            rows.append([name, *figures, f"{taken / times['ours']:.3g}", f"{difference:.0e}"])
    header = ["problem", "`solve` ms", "peer", "its ms", "peer / `solve`", "difference in f"]
    return harness.table(header, rows)


def batches():
    """Of moreau's two methods, the faster counts."""
    rows = []
    for blocks, count in ((24, 4), (54, 60)):
        a, slopes, matrix, bound, ours = workloads.batch_with_rows(blocks, count)
        calls = {
            method: functools.partial(
                solve_peers.batch_moreau(a, matrix, bound, len(slopes), method), slopes
            )
            for method in ("active_set", "ipm")
        }
        times = harness.race({"ours": ours} | calls, rounds=15)
        figures = [f"{times[name] * 1e3:,.0f}" for name in ("ours", *calls)]
        ratio = times["ours"] / min(times[name] for name in calls)
        difference = abs(calls["active_set"]() / ours() - 1)
        rows.append([blocks, count, *figures, f"{ratio:.2f}", f"{difference:.0e}"])
    header = ["N", "rows", "`solve` ms", "moreau's active set, ms", "its interior point, ms"]
    return harness.table([*header, "`solve` / the faster", "difference in f"], rows)


def networks():
    """PIQP is set up in each call, because `solve` too scales and starts anew."""
    rows = []
    for name in LARGE_GRIDS:
        grid = grids.read(grids.cases()[name])
        problem = grid.by_angles()
        calls = {
            "ours": lambda problem=problem: jaxcd.solve(problem),
            "peer": lambda grid=grid: solve_peers.power_flow_piqp(grid)(),
        }
        times, solution, (value, steps) = harness.race(calls), calls["ours"](), calls["peer"]()
        assert solution.converged
        rows.append(
            [name, f"{len(grid.load) + len(grid.rating):,}"]
            + [solution.steps, f"{times['ours'] * 1e3:,.0f}", steps, f"{times['peer'] * 1e3:,.0f}"]
            + [f"{times['peer'] / times['ours']:.2f}", f"{abs(solution.value / value - 1):.0e}"]
        )
    slower = sorted(1 / float(row[-2]) for row in rows)
    harness.headline("sparse", f"{slower[0]:.1f} to {slower[-1]:.1f}× the time of PIQP")
    header = ["case", "rows", "steps", "`solve` ms", "PIQP's steps", "its ms", "PIQP / `solve`"]
    return harness.table([*header, "difference in f"], rows)


def sizes():
    rows = []
    for name in PROBLEMS:
        figures = [
            harness.in_fresh_process("benchmarks.constraints", "fresh", name, k) for k in (1, 10)
        ]
        cells = [[f"{later * 1e3:,.0f}", f"{peak:,.0f}"] for _, later, peak in figures]
        rows.append(
            [name.replace("_", " "), f"{figures[0][0] - figures[0][1]:.1f}", *cells[0], *cells[1]]
        )
    header = ["problem", "compile s", "ms", "peak MB", "ms at 10×", "peak MB at 10×"]
    return harness.table(header, rows)


def main():
    jax.config.update("jax_enable_x64", True)
    if "fresh" in sys.argv:
        _, ours, _ = PROBLEMS[sys.argv[-2]](int(sys.argv[-1]))
        return print(harness.seconds(ours), harness.seconds(ours), harness.peak_megabytes())
    harness.report_sections("performance.md", "constraints", (peers, batches, networks, sizes))


if __name__ == "__main__":
    main()
