import functools
import gc
import os
import tempfile
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# There is a worker for each core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and subprocesses share one cache of compiled kernels, which is most of the suite's time.
_CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "dqlm-test-kernels"))
os.environ.setdefault("DQLM_CACHE", f"{_CACHE}-own")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# What NumPyro compiles follows the order of its sets, so workers need the last run's hash seed to find it again.
os.environ.setdefault("PYTHONHASHSEED", "0")

import dqlm_jax  # noqa: E402, I001  (it sets an XLA flag, so it comes before JAX starts)
import jax  # noqa: E402
import shapes  # noqa: E402
from dqlm_jax.bank import gains  # noqa: E402
from dqlm_jax.base import kernels, xla  # noqa: E402
from hypothesis import settings  # noqa: E402


def _compile_cheaply():
    """On one thread, by XLA's older code generator, which takes a third less time."""
    quick = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    if quick not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{quick} {flags}".strip()
    os.environ.setdefault("PJRT_NPROC", "1")
    # It would not vectorise the bank's covariances, which then take nine times as long.
    newer = {gains.gains: {"xla_cpu_use_fusion_emitters": True}}
    kernels.compiler_options = lambda platform, kernel: xla.compiler_options(platform, kernel) | newer.get(kernel, {})


# `make lowest` and `make newest` compile as users do.
if xla.IS_OLDER and os.environ.get("DQLM_PLAIN_XLA") != "1":
    _compile_cheaply()
if os.environ.get("DQLM_CHECK_SHAPES") != "0":
    shapes.install()
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tracing makes millions of objects that live on in JAX's caches, and every full collection walks them all.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_modifyitems(items):
    """A long test that began last would leave the other workers idle."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def pytest_sessionfinish():
    """Spare the collections that pytest and Python make on the way out."""
    gc.freeze()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


_UNOPTIMISED = functools.lru_cache(64)(kernels._slot.__wrapped__)


@pytest.fixture
def unoptimised(monkeypatch):
    """For a test that compiles much and computes little. Its kernels are kept apart, as they would slow other tests."""
    monkeypatch.setenv("DQLM_CACHE", "off")
    monkeypatch.setattr(kernels, "_slot", _UNOPTIMISED)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def strict(x64):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder to work in, and no figure left open."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def dqlm(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and gives what it printed."""
    from dqlm_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


@pytest.fixture
def read(tmp_path):
    """`dq.read_table` of a file with this text or these bytes."""

    def read(content, *arguments, name="a.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return dqlm_jax.read_table(tmp_path / name, *arguments, **options)

    return read
