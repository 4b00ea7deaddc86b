import os

import hypothesis
import jax
import matplotlib
import pytest

import jaxvbs as vbs

vbs.configure_cpu(devices=2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compilation takes most of the tests' time. The command's tests run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command's compilation cache out of the user's home."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
