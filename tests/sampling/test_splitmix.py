import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd._kernel.runs import Batching, alone
from jaxcd._sampling import splitmix


def python_splitmix(state):
    z = state % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


@pytest.mark.parametrize("schedule", ["kernel", "scan"])
@pytest.mark.parametrize("x64", [True, False])
def test_generator_matches_big_integers(x64, schedule, request):
    if not x64:
        request.getfixturevalue("x64_off")
    assert python_splitmix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the published first output
    offsets, limit, seed = [0, 1, 77, 2**31, 2**32 - 1], 9_999_991, 0xFEDCBA98_F6543210

    def drawn():
        state = jnp.array([seed >> 32, seed % 2**32], "uint32")
        for _ in range(3):  # past 2**32 steps
            state = splitmix.skip(state, np.uint32(2**32 - 1))
        return splitmix.words(state, jnp.array(offsets, "uint32"), limit)

    (index,), rest = alone(drawn, Batching(np.dtype("float32"), schedule))
    words = [python_splitmix(seed + (3 * (2**32 - 1) + k) * 0x9E3779B97F4A7C15) for k in offsets]
    assert index.tolist() == [word * limit >> 64 for word in words]
    assert rest.high.tolist() == [word * limit % 2**64 >> 32 for word in words]
