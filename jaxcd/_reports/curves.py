"""Reading the kinds of study that tables and plots take."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcd._arrays.floats import default_tolerance, epsilon
from jaxcd._model.floor import MARGIN
from jaxcd._results.batch import elements
from jaxcd._results.estimate import Estimate
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.gaps import Gaps
from jaxcd._results.trace import Trace
from jaxcd._results.work import in_passes
from jaxcd.theory._analysis import Analysis
from jaxcd.theory._comparison import Comparison

Study = Comparison | ExpectedGap | Estimate | Trace


class Curve(NamedTuple):
    """One study, or one element of a batch."""

    suffix: str  # its place in the batch, for labels
    mean: ExpectedGap | Gaps  # the best mean that it has
    runs: Gaps | None  # independent runs, if it has them
    study: ExpectedGap | Estimate

    @property
    def is_one_random_run(self) -> bool:
        return self.study.runs == 1 and self.study._is_random

    @property
    def seconds_per_gradient(self) -> float:
        """It is NaN for a study that has no time."""
        if self.study.seconds is None:
            return np.nan
        return self.study.seconds / max(self.study._all_evaluations(), 1)

    def work(self, by: str) -> np.ndarray:
        if by in ("steps", "passes"):
            return on_axis(self.mean.steps, self.study, by)
        evaluations = np.atleast_2d(self.study.evaluations).mean(0)
        if by == "evaluations":
            return evaluations
        if self.study.seconds is None:
            raise ValueError("This study has no time, because it was made under jit or vmap.")
        return evaluations * self.seconds_per_gradient


def on_axis(steps: Any, study: ExpectedGap | Estimate, by: str) -> Any:
    """Return where steps lie on an axis of `"steps"` or of `"passes"`."""
    if by not in ("steps", "passes"):
        raise ValueError(f"by must be 'steps' or 'passes', got {by!r}.")
    return steps if by == "steps" else in_passes(steps, study._step_cost)


def named_curves(studies: Any, optimum: Any, labels: Any) -> list[tuple[str, Curve]]:
    """Return the curves of a mapping of studies, of a sequence or of one study."""
    studies = [studies] if isinstance(studies, Study) else studies
    listed = studies.items() if isinstance(studies, Mapping) else [(None, s) for s in studies]
    if not listed:
        raise ValueError("studies is empty.")
    if optimum is None:
        optimum = _shared_optimum([study for _, study in listed])
    return [
        (f"{curve.study.method if name is None else name}{curve.suffix}", curve)
        for name, study in listed
        for curve in unpack(study, optimum, labels)[0]
    ]


def unpack(study: Any, analysis: Any, labels: Any = None) -> tuple[list[Curve], Analysis | None]:
    """Return a study's curves, and the analysis that goes with it."""
    if isinstance(study, Comparison):
        curve = Curve("", study._mean, study.estimate.gap(study.analysis), study.estimate)
        return [curve], analysis or study.analysis
    if not isinstance(study, Study):
        raise TypeError(
            "A study must be an Estimate, an ExpectedGap, a Trace or a Comparison, got "
            f"{type(study).__name__}."
        )
    curves = []
    for suffix, one in labelled_elements(study, labels):
        one = as_estimate(one) if isinstance(one, Trace) else one
        runs = one.gap(analysis) if isinstance(one, Estimate) else None
        curves.append(Curve(suffix, one if runs is None else runs, runs, one))  # type: ignore[arg-type]
    return curves, analysis


def as_estimate(trace: Trace) -> Estimate:
    """Return one run as a study of one run. Its gaps will have the rounding of f."""
    axis = len(trace.batch_shape)
    status, records = jax.tree.map(
        lambda a: np.expand_dims(a, axis), (trace.status, trace._records)
    )
    return Estimate(
        status=status,
        run_ids=np.zeros(status.shape, np.uint32),
        x=None,
        method="one run",
        _records=records,
        _floors=np.nan_to_num(MARGIN * epsilon(trace.values) * abs(records.value).min(-1)),
        _identity={},
        _recording=trace._recording,
        _step_cost=trace._step_cost,
        _is_random=trace._is_random,
    )._timed(trace.seconds)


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


def _shared_optimum(studies: list[Any]) -> float | None:
    """Return the f* of those studies that know it, if they agree."""
    known = []
    for study in studies:
        study = study.estimate if isinstance(study, Comparison) else study
        if isinstance(study, ExpectedGap):
            known.append(np.ravel(study.optimum))
        elif isinstance(study, Estimate) and study._records.gap is not None:
            # The record that is nearest to f* gives it with the least rounding.
            values = np.ravel(study.values)
            gaps = np.ravel(study._records.gap)
            known.append((values - gaps)[[np.nan_to_num(abs(gaps), nan=np.inf).argmin()]])
    if not known:
        return None
    optima = np.concatenate(known)
    return float(optima[0]) if np.allclose(optima, optima[0], default_tolerance(optima)) else None
