"""Figures of studies. Each function draws on `ax`, or on a new figure, and returns the `Axes`.

A study is a `theory.Comparison`, an `ExpectedGap` or an `Estimate`. An `Estimate` made without
`optimum` needs an `analysis` for f*. A batch from `vmap` gets a curve for each of its elements.
"""

from jaxcd.plot._means import convergence, methods, metric
from jaxcd.plot._probabilities import failure, success

__all__ = ["convergence", "failure", "methods", "metric", "success"]


def __dir__() -> list[str]:
    return __all__
