"""Marking a user's object with the code that it would run now.

A method is static, so by itself it would find the program of an equal method that read other
globals. Its functions cannot be captured as a cost is, because the loops call them in many forms.
So each call traces them once, and their fingerprint joins the method, and so every cache's key.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcd._compat.inspection.afresh import traced_as_written
from jaxcd._compat.inspection.fingerprints import digest, fingerprint_of, summary
from jaxcd._trees import AttributeTree, is_traced


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stamp:
    code: Hashable  # equal for functions that do the same with the same numbers
    reads_tracer: bool


def stamp(function: Callable[..., Any], *args: Any) -> Stamp:
    key, read = code_of(function, *args)
    if is_traced(read):
        return Stamp(object(), True)
    return Stamp(summary((key, *map(digest, read)), exact=True), False)


def code_of(function: Callable[..., Any], *args: Any) -> tuple[Hashable, list[Any]]:
    """Return the fingerprint of a function as it is now, and the arrays that it reads."""
    program, read = traced_as_written(function, *args)
    return fingerprint_of(program.jaxpr, orders=1).key, read


def stamp_of(tree: AttributeTree) -> Stamp | None:
    return vars(tree).get("_stamp")


def reads_tracer(trees: Any) -> bool:
    """Return whether any stamp among these, or on a method among them, is of a closure's tracer."""
    nodes = jax.tree.leaves(trees, lambda node: isinstance(node, AttributeTree | Stamp))
    stamps = (stamp_of(node) if isinstance(node, AttributeTree) else node for node in nodes)
    return any(isinstance(each, Stamp) and each.reads_tracer for each in stamps)
