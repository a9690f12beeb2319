import gc
import os
import shutil
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
matplotlib.use("Agg")
# Tracing makes many objects that live long, so collecting early is waste.
gc.set_threshold(100_000)
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--first-cases",
        action="store_true",
        help="skip long tests, and all but the first case of those not marked every_case",
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        first = {item.function: item for item in reversed(items)}
        items[:] = [
            item
            for item in items
            if (item is first[item.function] or item.get_closest_marker("every_case"))
            and not item.get_closest_marker("long")
        ]


def pytest_configure(config):
    """Compiling takes most of the time, so the files and workers of one run share programs."""
    if not hasattr(config, "workerinput"):
        os.environ["JAXCD_TEST_CACHE"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    elif hasattr(os, "sched_setaffinity"):
        # XLA compiles on every core that it may use, so the workers would get in each other's way.
        cores, number = sorted(os.sched_getaffinity(0)), int(config.workerinput["workerid"][2:])
        os.sched_setaffinity(0, cores[number % len(cores) :: config.workerinput["workercount"]])
    jax.config.update("jax_compilation_cache_dir", os.environ["JAXCD_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64_off():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def compile_with_little_effort(request):
    """Most tests take few steps, so optimizing the machine code would be half of their time."""
    wanted = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", wanted)
