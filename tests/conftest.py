import os
import shutil
import tempfile

import hypothesis
import jax
import matplotlib
import pytest

import jaxvbs as vbs
from jaxvbs._runtime import programs

# Compilation takes most of the tests' time.
jax.config.update("jax_disable_most_optimizations", True)


def pytest_configure(config):
    """The workers, and the programs that they start, share what this run has compiled."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(cache))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


vbs.configure_cpu(devices=2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None, phases=["generate"]
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command's compilation cache out of the user's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def room():
    """For a test that counts traces or compilations, during which no program may be dropped."""
    programs.make_room(0.4)


@pytest.fixture(scope="module")
def optimised():
    """The code that users get: for the oracles, and for tests that run few programs often."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
