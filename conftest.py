"""Settings for the tests and the doctests."""

import gc
import os
from fnmatch import fnmatchcase
from importlib.metadata import version

# The tests spend their time compiling small programs, not running them. To test the code
# that users get, set XLA_FLAGS to anything, even to nothing.
QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):  # later ones lack this flag
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share one GPU
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # pytest-xdist already fills the cores

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxmt
from jaxmt.backend import platforms

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::jaxmt.AccuracyWarning")  # never on good input


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and not any(fnmatchcase(item.callspec.id, pattern) for pattern in mark.args):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def single():
    """JAX's default: single precision, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def no_leaks():
    """JAX raises an error if a tracer outlives its transformation."""
    gc.freeze()  # JAX collects garbage after each trace, which must not search all older objects
    with jax.checking_leaks():
        yield
    gc.unfreeze()


@pytest.fixture(params=["gpu", "tpu"])
def accelerator(request):
    """The forms that each accelerator takes, run on this device."""
    with platforms.select(request.param):
        yield request.param


@pytest.fixture
def own_forms():
    """For a test of what each platform chooses, even where JAXMT_FORMS is set."""
    with platforms.select(None):
        yield


@pytest.fixture(autouse=True)
def _doctests_use_the_defaults(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jaxmt=jaxmt, jnp=jnp)
        request.getfixturevalue("single")


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    """Programs hold memory and its maps. Those of one module of tests can fill a machine."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 10_000:
                jax.clear_caches()
