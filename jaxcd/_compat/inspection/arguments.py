"""The optional arguments that a user's function asks for, by naming them."""

import inspect
from collections.abc import Callable, Collection
from typing import Any


def named_by(function: Callable[..., Any], offered: Collection[str], after: int) -> tuple[str, ...]:
    """Return the offered names among its parameters, `after` the first few.

    One with a default other than None, such as `step=0.5`, is the function's own setting.
    """
    try:
        others = list(inspect.signature(function).parameters.values())[after:]
    except ValueError:  # A built-in function may have no signature.
        return ()
    asked = (p.name for p in others if p.default is None or p.default is p.empty)
    return tuple(name for name in asked if name in offered)
