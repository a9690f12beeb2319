"""`python -m jaxcd --check`. The throughput notebook runs all of its cases."""

import pytest

from jaxcd import _check
from jaxcd.__main__ import main
from jaxcd._kernel import elementwise, native
from tests.card.stand_in import forget_programs

pytestmark = [pytest.mark.slow, pytest.mark.every_case]
ARGUMENTS = ["--check", "--runs", "40", "--steps", "200"]


@pytest.fixture(autouse=True)
def one_case(monkeypatch, x64_off):
    logistic = _check.cases()[1]
    monkeypatch.setattr(_check, "cases", lambda: [logistic])
    yield
    monkeypatch.undo()
    forget_programs()


def test_it_prints_a_table(capsys):
    main(ARGUMENTS)
    *_, header, _, row = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert dict(zip(header, row, strict=True))["agrees"] == "yes" and float(row[4]) > 0


@pytest.mark.parametrize(
    ("target", "name", "broken", "shown"),
    [
        (elementwise.RULES, "log1p", lambda x: x, "| NO |"),
        (vars(native), "_trouble", lambda _: "the driver is missing", "the driver is missing"),
    ],
)
def test_it_exits_with_an_error_if_a_kernel_differs_or_fails(
    target, name, broken, shown, capsys, monkeypatch
):
    forget_programs()
    monkeypatch.setitem(target, name, broken)
    with pytest.raises(SystemExit, match="differs from the reference"):
        main(ARGUMENTS)
    assert shown in capsys.readouterr().out
