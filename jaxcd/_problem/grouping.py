"""Gathering blocks into as few families as their costs allow, since each family is compiled."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.inspection.captured import capture
from jaxcd._compat.inspection.templates import Template
from jaxcd._model.family import FEW_FAMILIES, Family, family_of
from jaxcd._problem.blocks import Blocks, cost_of, shares_its_cost
from jaxcd._trees import is_traced, row_of

_MOST_COPIED = 4096  # numbers of a cost's constants, over its blocks, that may become their params


def families_from(given: list[Blocks], x: jax.ShapeDtypeStruct) -> tuple[Family, ...]:
    """Neighbours with one cost become one family. If many are left, so do costs of one form."""
    firsts = [0, *(k for k in range(1, len(given)) if not shares_its_cost(given[k], given[k - 1]))]
    families = []
    start = 0
    for members in (given[a:b] for a, b in itertools.pairwise([*firsts, len(given)])):
        params = _joined([member.params for member in members])
        count = sum(member.count for member in members)
        families.append(family_of(params, cost_of(members[0]), (range(start, start + count),)))
        start += count
    # In a `shard_map` a value's type holds its mesh axes, and a template could not change those.
    if len(families) <= FEW_FAMILIES or jax.sharding.get_abstract_mesh().manual_axes:
        return tuple(families)
    by_form: dict[Any, list[Family]] = {}
    for number, family in enumerate(families):
        template = Template.of(family.function)
        fits = template.size * family.count <= _MOST_COPIED
        by_form.setdefault(template.key if fits else number, []).append(family)
    return tuple(alike[0] if len(alike) == 1 else _merged(alike, x) for alike in by_form.values())


def _merged(alike: list[Family], x: jax.ShapeDtypeStruct) -> Family:
    """The constants in which the costs differ become params."""
    template = Template.of(alike[0].function)
    counts = np.array([f.count for f in alike])
    values = zip(*(Template.of(f.function).constants_of(f.function) for f in alike), strict=True)
    shared = {}
    own = []
    for number, (column, constant) in enumerate(zip(values, template.constants, strict=True)):
        xp: Any = jnp if is_traced(column) else np
        stacked = xp.stack([xp.asarray(value, constant.aval.dtype) for value in column])
        if xp is np and (stacked == stacked[0]).all():
            shared[number] = column[0]
        else:
            own.append(jnp.asarray(stacked if counts.max() == 1 else xp.repeat(stacked, counts, 0)))
    function = template.taking(shared)
    params = (own, _joined([f.params for f in alike]))
    cost = capture(lambda x, row: function(row[0], (x, row[1])), x, row_of(params))
    spans = tuple(f.spans[0] for f in alike)
    singular = any(f.singular for f in alike)
    return Family(params, cost, spans, singular, alike[0].separable)


def _joined(params: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *params)
