"""Other ways to solve the benchmark problems. Each function returns a call that gives f."""

import cvxpy
import numpy as np
from scipy import sparse, special


def _logistic(p):
    a, b, c, d = (np.asarray(p[name]) for name in "abcd")

    def value(x):
        return (a / 2 * (x - c) ** 2 + np.logaddexp(0, b * (x - d))).sum()

    def gradient(x):
        return a * (x - c) + b * special.expit(b * (x - d))

    return a, b, c, d, value, gradient


def logistic_cvxpy(params):
    a, b, c, d, value, _ = _logistic(params)

    def call():
        x = cvxpy.Variable(len(a))
        cost = cvxpy.sum_squares(cvxpy.multiply(np.sqrt(a / 2), x - c))
        cost += cvxpy.sum(cvxpy.logistic(cvxpy.multiply(b, x - d)))
        cvxpy.Problem(cvxpy.Minimize(cost), [cvxpy.sum(x) == 0]).solve("CLARABEL")
        return value(x.value)

    return call


def logistic_numpy(params, target):
    """1/L-scaled projected gradient. It is told how many steps reach the target, for free."""
    a, b, _, _, value, gradient = _logistic(params)
    w = 1 / (a + b**2 / 4)
    shares = w / w.sum()

    def descend(x, steps):
        for _ in range(steps):
            g = gradient(x)
            x -= w * (g - shares @ g)
        return x

    x, steps = np.zeros(len(a)), 0
    while value(x) > target:
        x, steps = descend(x, 5), steps + 5
    return lambda: value(descend(np.zeros(len(a)), steps))


def dispatch_cvxpy(plants):
    """A function of the demand. The model is built once, so that CVXPY reuses its compilation."""
    a, slope, offset, lower, upper = plants
    x, demand = cvxpy.Variable(len(a)), cvxpy.Parameter()
    cost = slope @ x + offset.sum()
    if (curved := np.flatnonzero(a)).size:
        cost += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(a[curved] / 2), x[curved]))
    model = cvxpy.Problem(cvxpy.Minimize(cost), [cvxpy.sum(x) == demand, x >= lower, x <= upper])

    def call(total):
        demand.value = total
        return model.solve("CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9)

    return call


def by_piqp(a, slope, limits, equalities, ranges=None):
    """A function from the rows' bounds to Σ a/2 x² + slope x at the optimum, and the steps.

    The matrices are ordered and scaled once, as a user with many bounds would have them.
    """
    import piqp

    solver, csc = piqp.SparseSolver(), sparse.csc_matrix
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    ranges = np.zeros((0, len(a))) if ranges is None else ranges
    b, h = np.zeros(equalities.shape[0]), np.ones(ranges.shape[0])
    solver.setup(csc(sparse.diags_array(a)), slope, csc(equalities), b, csc(ranges), -h, h, *limits)

    def call(b, least=-h, most=h):
        solver.update(b=b, h_l=least, h_u=most)
        assert solver.solve() == piqp.PIQP_SOLVED
        x = solver.result.x
        return x @ (a / 2 * x + slope), solver.result.info.iter

    return call


def dispatch_piqp(plants):
    """A function of the demand. In MW and $, PIQP takes the largest case for infeasible."""
    a, slope, offset, lower, upper = plants
    size, money = 100, 1000
    limits = lower / size, upper / size
    peer = by_piqp(a * size**2 / money, slope * size / money, limits, np.ones((1, len(a))))
    return lambda total: money * peer(np.array([total / size]))[0] + offset.sum()


def power_flow_piqp(grid):
    """A function from a factor on the loads to the cost and the steps, in the form with angles."""
    none, shifted = np.zeros(len(grid.load)), grid.susceptance * grid.shift
    rated = np.isfinite(grid.rating)
    # The first angle is 0, and all are in hundredths of a radian, as for Clarabel.
    flows, free = grid.flow_by_angle / 100, np.append(0, none[1:] + np.inf)
    peer = by_piqp(
        np.append(none, grid.a),
        np.append(none, grid.slope),
        (np.append(-free, grid.lower), np.append(free, grid.upper)),
        sparse.hstack([-grid.ends.T @ flows, grid.at_bus]),
        sparse.hstack([flows[rated], sparse.csr_array((rated.sum(), len(grid.a)))]),
    )

    def call(level=1.0):
        demand = level * grid.load + grid.shunt - grid.ends.T @ shifted
        value, steps = peer(demand, (shifted - grid.rating)[rated], (shifted + grid.rating)[rated])
        return value + grid.offset.sum(), steps

    return call


def batch_moreau(a, rows, bound, size, solver):
    """A function from a batch of slopes to the sum of the optima of Σ a/2 x² + slope x.

    The entries are in [0, 1]. The first row equals its bound, and the others are at most theirs.
    The matrices are set up once.
    """
    import moreau

    count = len(a)
    matrix = sparse.csr_array(np.vstack([rows, np.eye(count), -np.eye(count)]))
    bounds = np.tile(np.concatenate([bound, np.ones(count), np.zeros(count)]), (size, 1))
    peer = moreau.CompiledSolver(
        n=count,
        m=matrix.shape[0],
        P_row_offsets=np.arange(count + 1),
        P_col_indices=np.arange(count),
        A_row_offsets=matrix.indptr,
        A_col_indices=matrix.indices,
        cones=moreau.Cones(num_zero_cones=1, num_nonneg_cones=matrix.shape[0] - 1),
        settings=moreau.Settings(solver=solver, device="cpu", batch_size=size),
    )
    peer.setup(a, matrix.data)

    def call(slopes):
        x = peer.solve(slopes, bounds).x
        return (x * (a / 2 * x + slopes)).sum()

    return call
