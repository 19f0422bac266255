"""Kernels that outlive their process."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import compilation_cache

from dqlm_jax.base import kernel_store, kernels, software
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.linalg import outer

X = np.arange(3.0)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("DQLM_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    return tmp_path / "cache/kernels"


@pytest.fixture
def compilations(monkeypatch):
    """Of one call by a process that remembers nothing."""
    built, build = [], kernels.build
    monkeypatch.setattr(compilation_cache, "is_cache_used", lambda backend: False)
    monkeypatch.setattr(kernels, "build", lambda program: built.append(program) or build(program))

    def count(function=outer, x=X):
        built.clear()
        monkeypatch.setattr(kernels, "_slot", lambda recipe: kernels._Slot())
        np.testing.assert_array_equal(Placement().run(function, x, x), np.outer(x, x))
        return len(built)

    return count


def test_a_later_process_traces_nothing_and_changes_no_setting(store):
    code = """
import sys, dqlm_jax as dq, jax, numpy as np, numpyro.distributions as dist
events, before = [], dict(jax.config.values)
priors = dq.Trend(1, sd=dist.StudentT(4.0, 0.2, 0.01).expand([1])), dist.InverseGamma(3.0, 0.5)
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **more: events.append(more.get("fun_name")))
y = np.random.default_rng(0).normal(size=40).cumsum()
print(dq.fit(y).forecast(3)["mean"].tolist())
print(dq.fit(y, priors[0], quantiles=0.5, method="gibbs", scale_prior=priors[1], draws=20, warmup=20).summary().values)
assert all(jax.config.values[name] == value for name, value in before.items())
print(sorted({"gains", "means", "learn", "run_chunk"} & set(events)))
"""
    first, later = (
        subprocess.check_output(
            [sys.executable, "-c", code],
            env=os.environ | {"PYTHONHASHSEED": seed},
            stderr=subprocess.DEVNULL,
            text=True,
        ).splitlines()
        for seed in "12"
    )
    assert first[:-1] == later[:-1]
    assert (first[-1], later[-1]) == ("['gains', 'learn', 'means', 'run_chunk']", "[]")


@pytest.mark.parametrize(
    "fit",
    [
        "dq.fit(y, dq.Trend(1, discount=0.9), quantiles=0.9, likelihood='exal', target='forecast')",
        "dq.fit(y, dq.Trend(1, discount=0.9), likelihood='normal', method='particle', particles=50)",
    ],
)
def test_a_later_process_runs_a_kept_kernel_that_calls_lapack(store, fit):
    code = f"""
import dqlm_jax as dq, numpy as np
y = np.random.default_rng(0).normal(size=40).cumsum()
print({fit}.smoothed()["mean"].tolist())
"""
    first, later = (subprocess.check_output([sys.executable, "-c", code], stderr=subprocess.DEVNULL) for _ in range(2))
    assert first == later
    assert any(b"lapack_" in kernel_store.read(entry) for entry in store.iterdir())


def test_beside_the_cache_of_jax(store, tmp_path):
    """The second process gets its kernel from JAX, and must not keep one that the third cannot run."""
    code = "from dqlm_jax.base import devices as d, linalg; print(d.Placement().run(linalg.outer, *d.np.ones((2, 1))))"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    for own in ("off", str(store.parent), str(store.parent)):
        assert (
            subprocess.check_output([sys.executable, "-c", code], env=environment | {"DQLM_CACHE": own}) == b"[[1.]]\n"
        )


def test_it_is_private(store, compilations):
    assert (compilations(), compilations()) == (1, 0)
    (entry,) = store.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (store.parent, store, entry)] == [0o700, 0o700, 0o600]
    entry.chmod(0o666)
    assert (compilations(), compilations()) == (1, 0)
    store.chmod(0o777)
    assert (compilations(), compilations()) == (1, 1)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]])
def test_a_damaged_entry_heals(store, compilations, damage):
    compilations()
    (entry,) = store.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (compilations(), compilations()) == (1, 0)


def test_an_entry_under_another_name_is_not_believed(store, compilations):
    compilations(), compilations(x=X[:2])
    first, second = store.iterdir()
    first.write_bytes(second.read_bytes())
    assert compilations() + compilations(x=X[:2]) == 1


@pytest.mark.parametrize("part", ["software", "_processor"])
def test_other_software_or_another_processor_compiles_its_own(store, compilations, monkeypatch, part):
    compilations()
    monkeypatch.setattr(kernel_store, part, lambda: ["another"])
    assert (compilations(), compilations()) == (1, 0)


def test_another_random_generator_compiles_its_own(store, compilations):
    compilations()
    with jax.default_prng_impl("rbg"):
        assert compilations() == 1


def test_a_package_that_changed_under_the_process_keeps_nothing(store, compilations, monkeypatch):
    monkeypatch.setattr(software, "IMPORTED_AT", 0)
    assert (compilations(), compilations()) == (1, 1) and not any(store.iterdir())


def own_outer(x, y):
    return outer(x, y)


def test_the_users_code_is_not_kept(store, compilations):
    assert (compilations(own_outer), compilations(own_outer)) == (1, 1) and not any(store.iterdir())


def test_it_can_be_turned_off(compilations, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("DQLM_CACHE", "off")
    assert (compilations(), compilations()) == (1, 1) and not any(tmp_path.iterdir())
    monkeypatch.delenv("DQLM_CACHE")
    assert (compilations(), compilations()) == (1, 0) and any(Path("dqlm-jax/kernels").iterdir())


def test_a_home_that_cannot_be_written_is_no_error(store, compilations, monkeypatch):
    compilations()

    def refuse(*arguments, **more):
        raise PermissionError

    with monkeypatch.context() as patch:
        for name in ("open", "utime", "replace"):
            patch.setattr(os, name, refuse)
        assert (compilations(), compilations(x=X[:2]), compilations(x=X[:2])) == (0, 1, 1)
    monkeypatch.setenv("DQLM_CACHE", str(next(store.iterdir()) / "under a file"))
    assert compilations() == 1


def test_it_is_bounded_and_drops_what_was_used_longest_ago(store, monkeypatch):
    monkeypatch.setenv("DQLM_CACHE_MB", "0.045")
    entries = [kernel_store.entry_for("name", k) for k in range(5)]
    (store / "notes.txt").write_bytes(bytes(10**5))
    for k, entry in enumerate(entries):
        kernel_store.write(entry, np.random.default_rng(k).bytes(10_000))
        os.utime(entry, (k, k))
        assert kernel_store.read(entries[0]) is not None
    assert {*store.iterdir()} == {entries[0], *entries[3:], store / "notes.txt"}


def test_few_kernels_stay_in_memory():
    assert kernels._slot.cache_parameters()["maxsize"] <= 64


def test_a_forecast_imports_nothing_that_it_does_not_use():
    code = """
import sys, dqlm_jax as dq
assert "jax" not in sys.modules
import numpy as np
dq.fit(np.sin(np.arange(100)) + np.arange(100) % 7).forecast(3)
print(sorted({"numpyro", "arviz", "xarray", "matplotlib", "optax", "scipy.special"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], stderr=subprocess.DEVNULL, text=True) == "[]\n"
