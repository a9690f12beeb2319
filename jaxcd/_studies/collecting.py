"""Running a study from the host: in batches, with a progress bar, and safe from Ctrl-C."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcd._execution.dispatch import Dispatcher
from jaxcd._results.estimate import Interrupted

_FIRST_BATCH = 128


def collect(
    dispatcher_for: Callable[[np.ndarray], Dispatcher],
    add: Callable[[Dispatcher, Any], Any],
    units: np.ndarray,
    study: Any,
    is_enough: Callable[[Any], bool] | None = None,
) -> Any:
    """Add units to a study, which may be None, with `add(dispatcher, study)`.

    With `is_enough`, they come in batches that double the study, until it holds.
    """

    def with_units_of(dispatcher: Dispatcher | None) -> Any:
        return add(dispatcher, study) if dispatcher and dispatcher.finished.any() else study

    running = None
    try:
        while len(units) and not (study and is_enough and is_enough(study)):
            size = max(_FIRST_BATCH, study.runs if study else 0) if is_enough else len(units)
            running = dispatcher_for(units[:size])
            units = units[size:]
            running.run()
            study = with_units_of(running)
            running = None
    except KeyboardInterrupt:
        raise Interrupted(with_units_of(running)) from None
    return study


@contextlib.contextmanager
def progress_bar(shown: bool, units: int, steps: int) -> Iterator[Callable[[float], Any]]:
    """Yield a function to call with the units' worth of work done. Each has `steps` steps."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=units * steps, unit="step", unit_scale=True) as bar:
        yield lambda done: bar.update(min(int(done * steps), bar.total - bar.n))
        bar.update(bar.total - bar.n)
