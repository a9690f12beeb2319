"""Ways to choose pairs, for the `sampling` of `Pairwise` and of any `PairMethod`."""

from jaxcd._sampling.sampler import Sampler, Weighted

__all__ = ["Sampler", "Weighted"]


def __dir__() -> list[str]:
    return __all__
