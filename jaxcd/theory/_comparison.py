"""A measurement beside what is promised."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem
from jaxcd._results.estimate import Estimate
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.gaps import Gaps, describe_gap
from jaxcd._results.work import in_passes
from jaxcd._studies.estimate import estimate
from jaxcd._studies.expected_gap import expected_gap
from jaxcd._trees import PyTree
from jaxcd.theory._analysis import Analysis, name_source
from jaxcd.theory._analyze import analyze
from jaxcd.theory._asymptotic import rate_at

_ROWS = 7
_SHARED_OPTIONS = ("record_every", "record_at", "devices", "schedule", "progress")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, and the plots take it.

    Attributes:
        estimate: Independent runs with accurate gaps, for quantiles and metrics.
        analysis: The constants and the bounds.
        expected_gap: The mean gap from resampled runs, which the table and the plots show.
        asymptotic_rate: What `theory.asymptotic_rate` gives, or None where that does not apply.
    """

    estimate: Estimate
    analysis: Analysis
    expected_gap: ExpectedGap | None = None
    asymptotic_rate: float | None = None
    _why_no_rate: str = ""

    @property
    def _mean(self) -> ExpectedGap | Gaps:
        return self.expected_gap or self.estimate.gap(self.analysis)

    @with_standard_settings
    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each recorded step.

        It has the columns of `ExpectedGap.to_dataframe`, the steps over N as `passes`, and a column
        for each bound, such as `sharp_sublinear`.
        """
        if self.expected_gap is None:
            raise ValueError("This comparison has no expected_gap. Make it with theory.compare.")
        table = self.expected_gap.to_dataframe()
        steps = self.expected_gap.steps
        table.insert(1, "passes", in_passes(steps, self.expected_gap._step_cost))
        bounds = self.analysis.bounds(steps)
        return table.assign(**{"_".join(name): bound for name, bound in bounds.items()})

    def __repr__(self) -> str:
        return self._table({})

    @with_standard_settings
    def _table(self, extra: dict[str, np.ndarray]) -> str:
        """Return the printed table. `extra` has more columns, with a number for each record."""
        study = self._mean
        best = self.analysis.optimum
        shown = np.unique(np.linspace(0, len(study.steps) - 1, _ROWS).round().astype(int))
        mean = best + np.asarray(study.mean, float)
        digits = max(0, 8 - int(np.log10(np.nan_to_num(abs(mean[0]), posinf=0) or 1)))
        columns = {
            "k": [f"{k:,}" for k in study.steps[shown]],
            "mean f": [f"{value:.{digits}f}" for value in mean[shown]],
            "mean gap ± stderr": [describe_gap(study, record) for record in shown],
        } | {name: [f"{v:.3e}" for v in values[shown]] for name, values in extra.items()}
        for (source, kind), bound in self.analysis.bounds(study.steps[shown]).items():
            columns[f"{name_source(source)} {kind}"] = [f"{value:.2e}" for value in bound]
        cells = [[name, *column] for name, column in columns.items()]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        if any("?" in cell for cell in columns["mean gap ± stderr"]):
            lines.append("? This standard error is not reliable. More runs would make it so.")
        if isinstance(study, ExpectedGap):
            lines.append(f"Measured fall (95%): {study.decay()._describe()}")
        if self.asymptotic_rate is not None:
            lines.append(f"Asymptotic rate, from the optimum: r = {self.asymptotic_rate:.3g}")
        elif self._why_no_rate:
            lines.append(self._why_no_rate)
        if promised := [f"{name_source(s)} {r:.3g}" for s, r in self.analysis.rates.items()]:
            lines.append(f"Promised rates: {', '.join(promised)}")
        return "\n".join(lines)


@with_standard_settings
def compare(
    problem: Problem,
    key: Array,
    steps: int,
    runs: int,
    *,
    method: Method = Pairwise(),
    x0: PyTree = None,
    **options: Any,
) -> Comparison:
    """Run `analyze`, `estimate`, `expected_gap` and `asymptotic_rate` in one call.

    `options` go to `estimate`. Those for recording, devices, schedule and progress go to both.

    Examples:
        >>> import jax, jaxcd
        >>> result = jaxcd.theory.compare(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> bool(result.expected_gap.mean[-1] < result.analysis.linear_bound(300))
        True
    """
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    analysis = analyze(problem, x0, method=method)
    common: dict[str, Any] = {"method": method, "x0": x0, "optimum": analysis.solution}
    study = estimate(problem, key, steps, runs, **common, **options)
    mean = expected_gap(problem, key, steps, max(study.runs, 2), **common, **shared)
    try:
        rate = rate_at(problem, method, analysis.solution)
    except ValueError as error:
        return Comparison(study, analysis, mean, None, str(error))
    return Comparison(study, analysis, mean, rate)
