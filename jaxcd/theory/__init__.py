"""What the papers promise for a problem, and exact answers to hold measurements against."""

from jaxcd.theory._analysis import Analysis
from jaxcd.theory._analyze import analyze
from jaxcd.theory._asymptotic import asymptotic_rate
from jaxcd.theory._comparison import Comparison, compare
from jaxcd.theory._exact import exact_expectation
from jaxcd.theory._tuning import tune_graph, tune_sampling

__all__ = [
    "Analysis",
    "Comparison",
    "analyze",
    "asymptotic_rate",
    "compare",
    "exact_expectation",
    "tune_graph",
    "tune_sampling",
]


def __dir__() -> list[str]:
    return __all__
