import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pandas as pd
import pytest

import jaxvbs as vbs
from jaxvbs._cli import runtime
from jaxvbs._cli.main import main
from jaxvbs._models.learned import one_shape
from jaxvbs._runtime import programs

FEW_ROWS, ALL_ROWS = 1024, one_shape.ROWS
"""Unoptimised, the command's padding takes most of a second, so a short file gets less of it."""

# Compilation takes most of the tests' time.
jax.config.update("jax_disable_most_optimizations", True)


def pytest_configure(config):
    """The workers, the programs that they start, and later runs share what has been compiled."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("compiled")))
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


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `jaxvbs smooth` here on a table, text or bytes, and reads back any default output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start_jax", lambda: None)

    def run(content, *options, name="in.csv", status=0):
        text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
        is_short = len(text.splitlines()) <= FEW_ROWS
        monkeypatch.setattr(one_shape, "ROWS", FEW_ROWS if is_short else ALL_ROWS)
        assert main(["smooth", name, *options]) == status
        return pd.read_csv(out) if (out := Path("in_smoothed.csv")).exists() else None

    return run
