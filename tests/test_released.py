"""What the releases promised: their calls keep working, and their keys give the same runs."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxcd
from tests.api import public_api
from tests.released_runs import STUDIES

DATA = Path(__file__).with_name("data")
RUNS = {
    name: values
    for path in DATA.glob("released_runs_*.json")
    for name, values in json.loads(path.read_text()).items()
}
QUICK = {"pairs", "float32"}


def parameters(line):
    """The parameters that can be given by position, and those that need their name."""
    by_position, _, by_name = line.partition("(")[2].removesuffix(")").partition("*, ")
    return [re.findall(r"[*\w]+(?:=[^,(]*(?:\(.*?\))?)?", part) for part in (by_position, by_name)]


@pytest.mark.parametrize("release", sorted(DATA.glob("released_api_*.txt")), ids=lambda p: p.stem)
def test_every_released_call_still_works(release):
    """A signature may only gain parameters with defaults, after the others of their kind."""
    now = {line.split("(")[0]: line for line in public_api()}
    for line in release.read_text().splitlines():
        for old, new in zip(parameters(line), parameters(now[line.split("(")[0]]), strict=True):
            assert new[: len(old)] == old and all("=" in added for added in new[len(old) :]), line


@pytest.mark.optimized
@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in sorted(RUNS)]
)
def test_the_same_key_gives_the_released_runs(name):
    values = STUDIES[name]()
    if isinstance(values, jaxcd.ExpectedGap):
        # The runs that it copies may change, so the released mean is another sample of the same.
        low, high = values.interval(0.999)
        assert ((low <= np.array(RUNS[name])) & (np.array(RUNS[name]) <= high))[1:].all()
        np.testing.assert_allclose(values.mean[0], RUNS[name][0], rtol=1e-8)
    else:  # float32 has gathered the rounding of 9,000 steps.
        tolerance = 1e-5 if values.dtype == np.float32 else 1e-11
        np.testing.assert_allclose(values, RUNS[name], rtol=tolerance)
