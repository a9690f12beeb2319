"""Figures of studies. Each function draws on `ax`, or on a new figure, and returns the `Axes`.

A study is a `theory.Comparison`, an `ExpectedGap`, an `Estimate` or a `Trace`. A `Trace`, or an
`Estimate` made without `optimum`, needs an `analysis` for f*. A batch from `vmap` gets a curve for
each of its elements. Curves differ by marker as well as by colour. The legend goes beside a wide
plot and below a narrow one, such as a column of a paper.
"""

from jaxcd.plot._means import convergence, methods, metric
from jaxcd.plot._probabilities import failure, success

__all__ = ["convergence", "failure", "methods", "metric", "success"]


def __dir__() -> list[str]:
    return __all__
