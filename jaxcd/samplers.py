"""Ways to choose pairs, for the `sampling` of `Pairwise` and of any `PairMethod`."""

from jaxcd._sampling.sampler import Cyclic, Greedy, Sampler, Shuffled, Weighted

__all__ = ["Cyclic", "Greedy", "Sampler", "Shuffled", "Weighted"]


def __dir__() -> list[str]:
    return __all__
