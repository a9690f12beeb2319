"""Reading the kinds of study that the plots take."""

from typing import Any, NamedTuple

import numpy as np

from jaxcd._results.batch import elements
from jaxcd._results.estimate import Estimate
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.gaps import Gaps
from jaxcd._results.work import in_passes
from jaxcd.theory._analysis import Analysis
from jaxcd.theory._comparison import Comparison

Study = Comparison | ExpectedGap | Estimate


class Curve(NamedTuple):
    """One study, or one element of a batch."""

    suffix: str  # its place in the batch, for labels
    mean: ExpectedGap | Gaps  # the best mean that it has
    runs: Gaps | None  # independent runs, if it has them
    timed: ExpectedGap | Estimate

    def work(self, by: str) -> np.ndarray:
        if by in ("steps", "passes"):
            return on_axis(self.mean.steps, self.timed, by)
        evaluations = np.atleast_2d(self.timed.evaluations).mean(0)
        if by == "evaluations":
            return evaluations
        if self.timed.seconds is None:
            raise ValueError("This study has no time, because it was made under jit or vmap.")
        return evaluations / max(evaluations[-1], 1) * self.timed.seconds / self.timed.runs


def on_axis(steps: Any, study: ExpectedGap | Estimate, by: str) -> Any:
    """Return where steps lie on an axis of `"steps"` or of `"passes"`."""
    if by not in ("steps", "passes"):
        raise ValueError(f"by must be 'steps' or 'passes', got {by!r}.")
    return steps if by == "steps" else in_passes(steps, study._step_cost)


def unpack(
    study: Any, analysis: Analysis | None, labels: Any = None
) -> tuple[list[Curve], Analysis | None]:
    if isinstance(study, Comparison):
        curve = Curve("", study._mean, study.estimate.gap(study.analysis), study.estimate)
        return [curve], analysis or study.analysis
    if not isinstance(study, Estimate | ExpectedGap):
        raise TypeError(
            "A study must be an Estimate, an ExpectedGap or a Comparison, got "
            f"{type(study).__name__}."
        )
    curves = []
    for suffix, one in labelled_elements(study, labels):
        runs = one.gap(analysis) if isinstance(one, Estimate) else None
        curves.append(Curve(suffix, runs or one, runs, one))
    return curves, analysis


def labelled_elements(result: Any, labels: Any) -> list[tuple[str, Any]]:
    """Return each element of a batch, with the end of its curve's label."""
    found = elements(result)
    if labels is None or not result.batch_shape:
        return [(f" {list(at)}" if at else "", one) for at, one in found]
    names = np.ravel(np.asarray(labels, object))
    if len(names) != len(found):
        raise ValueError(f"labels has {len(names)} entries, but the batch has {len(found)}.")
    texts = (f"{name:.4g}" if isinstance(name, float) else str(name) for name in names)
    return [(f" {text}", one) for text, (_, one) in zip(texts, found, strict=True)]
