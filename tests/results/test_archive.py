"""Saving and loading. The files in data/ are in format 1, and must open in every release."""

import dataclasses
import json
import os
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from tests.oracles import Relaxed
from tests.test_docs import ROOT

DATA = ROOT / "tests" / "data"


def stored_problem():
    blocks = {
        "plants": jaxcd.costs.quadratic([1, 2, 4], [1, -2, 5], lower=-3),
        "imports": lambda x: jnp.exp(x),
    }
    return jaxcd.Problem(blocks, 2.0)


def stored_study(runs, **options):
    problem = stored_problem()
    return jaxcd.estimate(
        problem,
        jax.random.key(3),
        8,
        runs,
        record_every=3,
        optimum=jaxcd.solve(problem),
        metrics={"x": lambda x: x, "busy": lambda x: (x["plants"] > 0).sum()},
        keep_x=True,
        **options,
    )


@pytest.fixture(scope="module")
def study():
    return stored_study(5)


@pytest.fixture
def path(study, tmp_path):
    study.save(tmp_path / "study.npz")
    return tmp_path / "study.npz"


def test_a_study_comes_back_whole_and_resumes(study, path):
    loaded = jaxcd.load(path)
    chex.assert_trees_all_equal(loaded, study)
    assert (loaded.seconds, repr(loaded)) == (study.seconds, repr(study))
    chex.assert_trees_all_equal(stored_study(9, resume=loaded), stored_study(9))
    np.testing.assert_array_equal(np.load(path, allow_pickle=False)["values"], study.values)


def test_files_of_format_1_open_and_resume(study):
    stored = jaxcd.load(DATA / "estimate_format_1.npz")
    assert stored.run_ids.tolist() == [0, 1, 2] and stored.steps.tolist() == [0, 3, 6, 8]
    resumed = stored_study(5, resume=stored)
    for part in ("values", "metrics", "x", "evaluations", "status"):
        chex.assert_trees_all_close(getattr(resumed, part), getattr(study, part), rtol=1e-9)
    np.testing.assert_allclose(stored.gap().values, study.gap().values[:3], rtol=1e-7)
    trace = jaxcd.load(DATA / "trace_format_1.npz")  # of run 1
    np.testing.assert_allclose(trace.values, study.values[1], rtol=1e-9)
    np.testing.assert_allclose(trace.x["plants"], study.x["plants"][1], rtol=1e-9)
    mean = jaxcd.load(DATA / "expected_gap_format_1.npz")
    assert (mean.runs, mean.islands) == (16, 8)
    assert mean.mean[0] == pytest.approx(float(study.gap().mean[0]))


@pytest.mark.slow
def test_some_islands_of_format_1_resume():
    stored, problem = (
        jaxcd.load(DATA / "partial_expected_gap_format_1.npz"),
        jaxcd.datasets.ieee300(),
    )
    options = {"method": Relaxed(1.0), "record_every": 100, "resume": stored}
    whole = jaxcd.expected_gap(problem, jax.random.key(3), 200, 64, **options)
    assert (stored.islands, whole.islands) == (3, 8)
    np.testing.assert_array_equal(whole._particles.gaps[:3], stored._particles.gaps)


def test_float64_loses_nothing_when_loaded_with_x64_off(study, path, request):
    values, mean = np.asarray(study.values), np.asarray(study.mean)
    request.getfixturevalue("x64_off")
    np.testing.assert_array_equal(jaxcd.load(path).values, values, strict=True)
    np.testing.assert_array_equal(jaxcd.load(path).mean, mean, strict=True)


class Pair(NamedTuple):
    second: object
    first: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Own:
    z: object
    a: object


def test_any_tree_and_any_batch_can_be_saved(study, tmp_path):
    leaves = jnp.arange(5.0), jnp.ones(5, jnp.bfloat16), jnp.zeros(5, bool), jnp.arange(5)
    x = {3: Pair(leaves[0], [leaves[1], None]), 1: Own({("a", 2): leaves[2]}, (leaves[3],))}
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), dataclasses.replace(study, x=x))
    batch.save(tmp_path / "no suffix")
    loaded = jaxcd.load(tmp_path / "no suffix")[1].x
    chex.assert_trees_all_equal_dtypes(jax.tree.leaves(loaded), jax.tree.leaves(x))
    chex.assert_trees_all_equal(jax.tree.leaves(loaded), jax.tree.leaves(x))
    assert loaded[3].first[1] is None and not loaded[1]["z"]["a", 2].any()


def test_a_failed_save_leaves_the_old_file(study, path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*study.npz"):
        stored_study(9).save(path)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only.*study.npz"):
        stored_study(9).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder .* is missing"):
        study.save(path.parent / "absent" / "study.npz")


def test_a_file_cut_anywhere_or_with_a_changed_number_is_refused(study, path):
    whole = path.read_bytes()
    at = whole.index(np.asarray(study.values).tobytes())
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for broken in (flipped, *(whole[:size] for size in range(2, len(whole), 97))):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="truncated or damaged"):
            jaxcd.load(path)


def test_foreign_and_newer_files_are_named_as_such(path):
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["jaxcd"]))
    for change, message in (
        ({"version": 2}, "newer jaxcd, in format 2"),
        ({"kind": "Forecast"}, "holds a Forecast"),
        ({"fields": {}}, "damaged"),
    ):
        np.savez(path, **arrays | {"jaxcd": json.dumps(header | change)})
        with pytest.raises(ValueError, match=message):
            jaxcd.load(path)
    np.savez(path, values=np.ones(3), code=np.array([print], object))
    with pytest.raises(ValueError, match="lacks the header"):
        jaxcd.load(path)
    for content, message in ((b"", "empty"), (b"step,value\n0,1\n", "no .npz file")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"not a result that jaxcd saved.*{message}"):
            jaxcd.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"keep_x": False}, "keep_x"),
        ({"metrics": {"x": lambda x: x}}, "metrics"),
        ({"metrics": {"x": lambda x: x, "busy": lambda x: (x["plants"] < 0).sum()}}, "'busy'"),
    ],
)
@pytest.mark.slow
def test_resuming_with_other_records_is_refused(change, message, path):
    problem = stored_problem()
    options = {"metrics": {"x": lambda x: x, "busy": lambda x: (x["plants"] > 0).sum()}}
    options |= {"keep_x": True, "optimum": jaxcd.solve(problem), "record_every": 3} | change
    with pytest.raises(ValueError, match=f"differ in .*{message}"):
        jaxcd.estimate(problem, jax.random.key(3), 8, 9, resume=jaxcd.load(path), **options)


def test_no_flipped_bit_and_no_edited_shape_gives_another_result(study, path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for at in rng.choice(len(whole), 400, replace=False):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :])
        try:
            loaded = jaxcd.load(path)
        except ValueError as error:
            assert "damaged" in str(error) or at < 2
        else:  # A time stamp, for example, is not read.
            assert all(map(np.array_equal, *map(jax.tree.leaves, (loaded, study))))
    # NumPy reads a member of more than one buffer only as far as its header says.
    dataclasses.replace(study, x={"plants": np.zeros((5, 9000))}).save(path)
    path.write_bytes(path.read_bytes().replace(b"(5, 9000)", b"(5, 1000)"))
    with pytest.raises(ValueError, match="damaged.*checksum"):
        jaxcd.load(path)
    study.save(path)
    np.savez(path, **dict(np.load(path)) | {"values": np.asarray(study.values)[:2]})
    with pytest.raises(ValueError, match=r"damaged.*values has shape \(2, 4\)"):
        jaxcd.load(path)


def test_saving_keeps_the_mode_and_takes_a_long_name(study, path):
    path.chmod(0o600)
    study.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    study.save(long := path.with_name("s" * 250 + ".npz"))
    assert jaxcd.load(long).runs == 5
