"""Pair methods with memory, written as a researcher would write them."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxcd
from jaxcd import Memory


def plain_trade(blocks, x):
    (i, j), (x_i, x_j) = blocks, x
    return (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)


def ring(count):
    return jaxcd.Graph([(i, (i + 1) % count) for i in range(count)])


@dataclasses.dataclass(frozen=True)
class Momentum(jaxcd.PairMethod):
    """Each edge repeats a share of its last trade."""

    beta: jax.Array
    sampling: jaxcd.Graph

    def init_memory(self, problem, x0):
        return Memory(edges=jnp.zeros((len(self.sampling.edges), *x0.shape[1:])))

    def update(self, blocks, x, *, memory):
        d = plain_trade(blocks, x) + self.beta * memory.edges
        return (x[0] - d, x[1] + d), memory._replace(edges=d)


@dataclasses.dataclass(frozen=True)
class Stale(jaxcd.PairMethod):
    """Each block offers a mean of its gradient and of the one that it offered last time."""

    share: jax.Array
    sampling: object = "lipschitz"

    def init_memory(self, problem, x0):
        return Memory(blocks=problem.block(jnp.arange(len(x0))).gradient(x0), shared={"steps": 0})

    def update(self, blocks, x, *, memory):
        offers = [
            self.share * old + (1 - self.share) * block.gradient(part)
            for block, part, old in zip(blocks, x, memory.blocks, strict=True)
        ]
        d = (offers[0] - offers[1]) / (blocks[0].lipschitz + blocks[1].lipschitz)
        return (x[0] - d, x[1] + d), Memory(offers, None, {"steps": memory.shared["steps"] + 1})


@dataclasses.dataclass(frozen=True)
class ErrorFeedback(jaxcd.PairMethod):
    """A block sends its gradient rounded to a grid, and adds the error to its next message."""

    grid: float
    sampling: object = "lipschitz"

    def init_memory(self, problem, x0):
        return Memory(blocks=jnp.zeros_like(x0))

    def update(self, blocks, x, *, memory):
        wanted = [b.gradient(y) + e for b, y, e in zip(blocks, x, memory.blocks, strict=True)]
        sent = [self.grid * jnp.round(message / self.grid) for message in wanted]
        d = (sent[0] - sent[1]) / (blocks[0].lipschitz + blocks[1].lipschitz)
        errors = wanted[0] - sent[0], wanted[1] - sent[1]
        return (x[0] - d, x[1] + d), memory._replace(blocks=errors)
