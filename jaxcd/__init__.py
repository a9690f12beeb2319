"""Minimize a sum of convex per-block costs whose blocks must add up to a total."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxcd import costs, datasets, penalties, samplers, theory
from jaxcd._execution.method import Method
from jaxcd._methods.accelerated import Accelerated
from jaxcd._methods.memory import Memory
from jaxcd._methods.multi_block import MultiBlock
from jaxcd._methods.pair_method import PairMethod
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.projected import Projected
from jaxcd._problem.blocks import Blocks
from jaxcd._problem.constraint import Constraint
from jaxcd._problem.problem import Problem
from jaxcd._reports.table import table
from jaxcd._results.decay import Decay
from jaxcd._results.estimate import Estimate, Interrupted
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.gaps import Gaps
from jaxcd._results.loading import load
from jaxcd._results.metric import Metric
from jaxcd._results.solution import Solution
from jaxcd._results.trace import Trace
from jaxcd._sampling.graph import Graph
from jaxcd._solve.price_search import PriceSearch
from jaxcd._solve.solve import solve
from jaxcd._status import Status, StatusWarning
from jaxcd._studies.estimate import estimate
from jaxcd._studies.expected_gap import expected_gap
from jaxcd._studies.replay import replay, sample_pairs
from jaxcd._studies.run import run

if TYPE_CHECKING:
    from jaxcd import plot

__version__ = "0.4.0"
__all__ = [
    "Accelerated",
    "Blocks",
    "Constraint",
    "Decay",
    "Estimate",
    "ExpectedGap",
    "Gaps",
    "Graph",
    "Interrupted",
    "Memory",
    "Method",
    "Metric",
    "MultiBlock",
    "PairMethod",
    "Pairwise",
    "PriceSearch",
    "Problem",
    "Projected",
    "Solution",
    "Status",
    "StatusWarning",
    "Trace",
    "costs",
    "datasets",
    "estimate",
    "expected_gap",
    "load",
    "penalties",
    "plot",
    "replay",
    "run",
    "sample_pairs",
    "samplers",
    "solve",
    "table",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # loaded on first use, because matplotlib is slow to import
        return importlib.import_module("jaxcd.plot")
    raise AttributeError(f"module 'jaxcd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
