"""The public surface, the layers, and the package as it is installed."""

import ast
import collections
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcd
from jaxcd.__main__ import main
from tests.api import MODULES, public_api
from tests.test_docs import ROOT, examples

LAYERS = [
    {"_machine", "_status", "_trees"},
    {"_compat"},
    {"_arrays", "_kernel"},
    {"_model"},
    {"_solve/*"},  # the numerical methods, in its folders
    {"_problem"},
    {"_sampling", "costs", "datasets", "penalties", "samplers"},
    {"_results"},
    {"_execution"},
    {"_solve"},
    {"_methods"},
    {"_studies"},
    {"theory"},
    {"_reports"},
    {"plot", "_check"},
]


def test_public_names_and_signatures_are_pinned():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_nothing_is_exported_by_accident(module):
    """Whatever a public module defines, or a package takes from its own parts, is in __all__."""
    is_package = hasattr(module, "__path__") or module is jaxcd.samplers
    home = "jaxcd" if is_package else module.__name__
    exported = {
        name
        for name, value in vars(module).items()
        if not name.startswith("_")
        and (getattr(value, "__module__", None) or getattr(value, "__name__", "")).startswith(home)
    }
    assert exported | ({"plot"} if module is jaxcd else set()) == set(module.__all__)


def imports():
    """The path of each source file, with each import from jaxcd in it."""
    for path in (ROOT / "jaxcd").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcd."):
                yield path, node


def rank_of(top, below=None, *_):
    in_folder = top == "_solve" and below and (ROOT / "jaxcd" / top / below).is_dir()
    name = "_solve/*" if in_folder else top
    return next((number for number, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def test_imports_point_one_way():
    upward = {
        (path.name, node.module)
        for path, node in imports()
        if rank_of(*node.module.split(".")[1:])
        > rank_of(*path.relative_to(ROOT / "jaxcd").with_suffix("").parts)
    }
    assert not upward


def test_no_files_import_each_other_in_a_circle():
    needs = collections.defaultdict(set)
    for path, node in imports():
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        needs[own] |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(needs)


def test_only_two_folders_lean_on_the_internals_of_jax():
    private = r"jax\.(core\.(?!Tracer)|extend|experimental|_src)|debug_info|get_bind_params|xla_\w"
    in_programs = r"\.(eqns|primitive|invars|outvars)\b"
    for path in (ROOT / "jaxcd").rglob("*.py"):
        found = re.search(f"{private}|{in_programs}", path.read_text(encoding="utf-8"))
        assert {"_compat", "_kernel"} & set(path.parts) or not found, path


def test_drivers_loops_and_theory_never_ask_which_method_they_have():
    methods = "Accelerated|BlockMethod|MultiBlock|PairMethod|Pairwise|PriceSearch|Projected"
    asking = re.compile(rf"(isinstance\(.*|\bis (not )?)({methods})\b")
    for layer in ("_execution", "_solve", "_studies", "theory"):
        for path in (ROOT / "jaxcd" / layer).rglob("*.py"):
            code = ast.unparse(ast.parse(path.read_text(encoding="utf-8")))
            assert not asking.search(re.sub(r"'.*'", "", code)), path


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jaxcd
assert dict(jax.config.values) == before
assert not {"matplotlib", "optax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 5)  # refused once a backend has started
assert len(jax.devices("cpu")) == 5
"""


def test_import_has_no_side_effects():
    assert subprocess.run([sys.executable, "-c", IMPORT]).returncode == 0


@pytest.mark.slow
def test_command_line(tmp_path, capsys):
    main(["--runs", "50", "--steps", "700", "--seed", "3", "--figure", str(tmp_path / "f.png")])
    output = capsys.readouterr().out
    for text in ("706,240.27 $/h at 40.02545", "FXY linear", "50 runs of 700 steps", "a second"):
        assert text in output
    last = next(line.split() for line in output.splitlines() if line.startswith("700"))
    assert 0.3 < float(last[2]) / float(last[5]) < 3  # the mean gap, beside the exact one
    *_, fxy_sublinear, nng_sublinear, fxy_linear, nng_linear = next(
        line.split() for line in output.splitlines() if line.startswith("14,000")
    )
    assert float(fxy_sublinear) < min(map(float, (nng_sublinear, fxy_linear, nng_linear)))
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["--runs", "0"])


@pytest.mark.slow
def test_wheel_works_outside_the_checkout(tmp_path):
    def python(*args):
        command = [sys.executable, *map(str, args)]
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path, "zip")
    assert (tmp_path / "jaxcd" / "py.typed").exists()
    script = "\n".join(
        [*examples(ROOT / "README.md"), "print(jaxcd.__file__, jaxcd.datasets.ieee300().total)"]
    )
    output = python("-c", script)
    assert "[450. 325. 200.] 9.40" in output
    assert f"{tmp_path / 'jaxcd' / '__init__.py'} 23525.8" in output
