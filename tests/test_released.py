"""What the releases promised: their calls keep working, and their keys give the same runs."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.api import public_api
from tests.released_runs import STUDIES

DATA = Path(__file__).with_name("data")
RUNS = {
    name: values
    for path in DATA.glob("released_runs_*.json")
    for name, values in json.loads(path.read_text()).items()
}
# One study of each family is quick: every sampler, a penalty, a range, float32 and the mean gap.
QUICK = {"pairs", "weighted", "shuffled", "cyclic", "greedy", "weighted edges"}
QUICK |= {"own sampler and update", "l1", "range", "float32", "mean gap"}


@pytest.mark.parametrize("release", sorted(DATA.glob("released_api_*.txt")), ids=lambda p: p.stem)
def test_every_released_call_still_works(release):
    """A signature may only gain keyword arguments at its end."""
    now = {line.split("(")[0]: line for line in public_api()}
    for line in release.read_text().splitlines():
        grown = re.escape(line.removesuffix(")")) + r"((, )?(\*, )?(\w+=.*)?\))?"
        assert re.fullmatch(grown, now[line.split("(")[0]]), line


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in sorted(RUNS)]
)
def test_the_same_key_gives_the_released_runs(name):
    values = STUDIES[name]()
    # A mean gap is a small difference, and float32 has gathered the rounding of 9,000 steps.
    tolerance = 1e-5 if values.dtype == np.float32 else 1e-8 if "gap" in name else 1e-11
    np.testing.assert_allclose(values, RUNS[name], rtol=tolerance)
