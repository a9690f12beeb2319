"""`python -m jaxcd --check`: the kernel beside the reference, on whichever device JAX finds."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import jaxcd
from jaxcd._compat.internals import settings_as

# These are shares of a run's largest f. Rounding in float32 gives a fiftieth of them.
_TOLERANCE = 1e-5
_TOLERANCE_WHILE_LEARNING = 3e-3  # A curvature from a short step is mostly rounding.
# Once rounding makes two populations copy different runs, they agree only as two samples do.
_STANDARD_ERRORS = 5
_SMALL = 70
_LARGE = 1000
_COLUMNS = "case", "N", "difference", "agrees", "kernel", "reference", "one CPU core"


class Case(NamedTuple):
    name: str
    problem: jaxcd.Problem
    method: jaxcd.Method = jaxcd.Pairwise()
    resampled: bool = False  # whether it is for `expected_gap`, and not `estimate`
    pairs_per_step: int = 1  # A step with more work is taken less often.
    x64: bool = False
    x0: Callable[[jax.Array], jax.Array] | None = None


class Outcome(NamedTuple):
    values: np.ndarray  # f in each run, or the mean gap
    stderr: np.ndarray
    seconds: float


def cases() -> list[Case]:
    def quadratic(count: int) -> jaxcd.Problem:
        return jaxcd.datasets.random_quadratic(count, seed=0)

    def logistic(count: int = _LARGE, **changes: Any) -> jaxcd.Problem:
        blocks = jaxcd.datasets.random_logistic(count, seed=0).blocks
        options = {"lipschitz": blocks.lipschitz} | changes
        return jaxcd.Problem(jaxcd.Blocks(blocks.cost, blocks.params, **options), total=0)

    def own_start(key: jax.Array) -> jax.Array:
        """Adam draws nothing, so without this XLA would make one run for all."""
        return jax.random.normal(key, (_SMALL,))

    ring = jaxcd.Graph([(i, (i + 1) % _LARGE) for i in range(_LARGE)])
    adam = jaxcd.Projected(optax.adam(0.1))
    with settings_as({"jax_enable_x64": True}):
        in_float64 = logistic()
    return [
        Case("Pairwise, quadratic", quadratic(_SMALL)),
        Case("Pairwise, logistic", logistic()),
        Case("Pairwise, ring and limits", logistic(lower=-3, upper=2), jaxcd.Pairwise(ring)),
        Case("Pairwise, no lipschitz", logistic(lipschitz=None)),
        Case("Accelerated", logistic(), jaxcd.Accelerated()),
        Case("MultiBlock(8)", logistic(), jaxcd.MultiBlock(8), pairs_per_step=4),
        Case("Projected(adam)", logistic(_SMALL), adam, pairs_per_step=_SMALL, x0=own_start),
        Case("expected_gap, quadratic", quadratic(_SMALL), resampled=True),
        Case("expected_gap, logistic", logistic(), resampled=True),
        Case("Pairwise, logistic, float64", in_float64, x64=True),
    ]


def check(runs: int, steps: int, seed: int) -> bool:
    """Print a table in Markdown, a row at a time. Return whether every kernel ran and agreed."""
    device = jax.local_devices()[0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "llvmlite"))
    print(f"jaxcd {jaxcd.__version__}, {versions}, Python {platform.python_version()}")
    backend = " ".join(device.client.platform_version.split())
    print(f"Device: {device.device_kind} ({backend}), on {platform.system()} {platform.machine()}")
    print(f"{runs:,} runs of {steps:,} pair steps, under jit.")
    print("Speeds are in million steps a second.\n")
    print(_line(*_COLUMNS))
    print(_line(*["---"] * len(_COLUMNS)))
    agreed = []
    with settings_as({"jax_enable_x64": False}):
        every = cases()
    for case in every:
        with settings_as({"jax_enable_x64": case.x64}):
            agrees, row = _row(case, runs, max(1, steps // case.pairs_per_step), seed)
        print(row, flush=True)
        agreed.append(agrees)
    return all(agreed)


def _row(case: Case, runs: int, steps: int, seed: int) -> tuple[bool, str]:
    device = jax.local_devices()[0]
    cpu = jax.local_devices(backend="cpu")[0]
    title = case.name, f"{case.problem.num_blocks:,}"
    try:
        kernel = _timed(case, "kernel", device, runs, steps, seed)
        reference = _timed(case, "scan", device, runs, steps, seed)
        core = kernel if device == cpu else _timed(case, "kernel", cpu, runs, steps, seed)
    except Exception as error:  # The report is most needed where something fails.
        return False, _line(*title, " ".join(f"{error!r:.300}".split()), "NO", "", "", "")
    scale = np.abs(reference.values).max(-1, keepdims=True)
    difference = np.abs(kernel.values - reference.values)
    learns = case.problem.blocks.lipschitz is None
    tolerance = _TOLERANCE_WHILE_LEARNING if learns else _TOLERANCE
    allowed = tolerance * scale + _STANDARD_ERRORS * (kernel.stderr + reference.stderr)
    agrees = bool((difference <= allowed).all())
    speeds = (f"{runs * steps / way.seconds / 1e6:,.1f}" for way in (kernel, reference, core))
    verdict = "yes" if agrees else "NO"
    return agrees, _line(*title, f"{(difference / scale).max():.0e}", verdict, *speeds)


def _timed(case: Case, schedule: str, device: Any, runs: int, steps: int, seed: int) -> Outcome:
    """Time the second call, which compiles nothing."""
    options: dict[str, Any] = {"method": case.method, "x0": case.x0, "schedule": schedule}

    @jax.jit
    def study(problem: jaxcd.Problem, key: jax.Array, optimum: Any) -> tuple[Any, Any]:
        if not case.resampled:
            return jaxcd.estimate(problem, key, steps, runs, **options).values, 0
        mean = jaxcd.expected_gap(problem, key, steps, runs, optimum=optimum, **options)
        return mean.mean, mean.stderr

    with jax.default_device(device):
        optimum = jaxcd.solve(case.problem) if case.resampled else None
        arguments = jax.device_put((case.problem, jax.random.key(seed), optimum), device)
        values, stderr = map(np.asarray, study(*arguments))
        began = time.perf_counter()
        jax.block_until_ready(study(*arguments))
        return Outcome(values, stderr, time.perf_counter() - began)


def _line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
