"""A table that compares methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._reports.curves import Curve, Study, named_curves
from jaxcd._results.batch import import_pandas
from jaxcd._results.mean_gap import Verdict
from jaxcd._status import Status

_COUNTS = ("steps", "low", "high", "gradients")


@with_standard_settings
def table(
    studies: Mapping[str, Study],
    *,
    eps: float,
    level: float = 0.95,
    optimum: Any = None,
    labels: Any = None,
) -> Any:
    """Return a pandas DataFrame with a row for each study: its effort to reach a mean gap of eps.

    | column | meaning |
    | --- | --- |
    | `steps`, `low`, `high` | What `steps_to(eps)` gives. |
    | `gradients` | The block gradients that a run evaluates in so many steps. |
    | `seconds` | The study's wall time for those gradients, divided among its runs. |
    | `rate` | What `rate()` gives. |
    | `status` | `SUCCESS`, the runs' `Status`, `NOT REACHED`, `NOT RELIABLE` or `BELOW FLOOR`. |

    Unless the status is `SUCCESS`, the counts are missing. So is the time of a study that was made
    under `jit` or `vmap`. No text has an underscore, so `to_latex` needs no escapes.

    Args:
        studies: By name, results of `expected_gap`, `estimate`, `run` or `theory.compare`.
        optimum: f* or a `Solution`, for studies that were made without one. By default it is that
            of the other studies.
        labels: For a batch, which gets a row for each element, a label for each.

    Examples:
        >>> import jax, jaxcd
        >>> mean = jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 1000, 1000)
        >>> jaxcd.table({"pairs": mean}, eps=10.0).loc["pairs", "status"]
        'SUCCESS'
    """
    names, curves = zip(*named_curves(studies, optimum, labels), strict=True)
    rows = [_row(curve, eps, level) for curve in curves]
    return import_pandas().DataFrame(rows, names).astype(dict.fromkeys(_COUNTS, "Int64"))


def _row(curve: Curve, eps: float, level: float) -> dict[str, Any]:
    counts, verdict = curve.mean._steps_to(eps, level)
    troubles = np.ravel(curve.study.status)[np.ravel(curve.study.status) != Status.SUCCESS]
    status = Status(int(np.bincount(troubles).argmax())) if len(troubles) else Verdict(int(verdict))
    steps, low, high = (float(k) if status == 0 and np.isfinite(k) else np.nan for k in counts)
    gradients = np.interp(steps, curve.mean.steps, curve.work("evaluations"))
    return dict(zip(_COUNTS, (steps, low, high, np.round(gradients)), strict=True)) | {
        "seconds": gradients * curve.seconds_per_gradient,
        "rate": np.nan if len(troubles) else float(curve.mean.rate(level).estimate),
        "status": status.name.replace("_", " "),
    }
