"""Every example runs. A block fenced as `py` changes the process or needs a launcher."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests import api

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, x64_off):
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.slow
def test_docstring_examples_print_what_they_show(x64_off):
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for module in api.MODULES:
        for name, value in api.exported(module).items():
            for test in finder.find(value, name, module=False, globs={"__name__": "__main__"}):
                runner.run(test)
    assert runner.tries > 40 and not runner.failures


def test_the_reference_and_the_site_leave_nothing_out():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = {name for module in api.MODULES for name in api.exported(module)}
    assert names <= set(re.findall(r"::: (\S+)", text))
    overview = (ROOT / "docs" / "reference" / "index.md").read_text(encoding="utf-8")
    assert all(f"`{name.rpartition('.')[2]}`" in overview for name in names)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert all(f"docs/{page.name}" in readme for page in (ROOT / "docs").glob("*.md"))


def test_whatever_users_call_has_an_example():
    for module in api.MODULES:
        for name, value in api.exported(module).items():
            assert not api.signature(value) or ">>>" in value.__doc__, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
