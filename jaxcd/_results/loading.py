"""Opening saved results."""

import os
from typing import Any

from jaxcd._results import archive
from jaxcd._results.estimate import Estimate
from jaxcd._results.expected_gap import ExpectedGap
from jaxcd._results.trace import Trace

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Estimate, ExpectedGap, Trace)}


def load(path: str | os.PathLike[str]) -> Any:
    """Return the result that `save` wrote to a file. An `Estimate` can then be passed as `resume`.

    It runs no code from the file. One that is damaged, foreign or from a newer jaxcd raises
    a `ValueError` that says so.

    Examples:
        >>> import jax, jaxcd, tempfile
        >>> study = jaxcd.estimate(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 200)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.save(f"{folder}/study.npz")
        ...     jaxcd.load(f"{folder}/study.npz").runs
        200
    """
    kind, fields = archive.read(path)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind}, which only a newer jaxcd reads: upgrade jaxcd.")
    try:
        return _KINDS[kind]._from_fields(fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from error
