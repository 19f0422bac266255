"""The reference is whole, its examples run, and an editor can find its way."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import jedi
import numpy as np
import pandas as pd
import pytest
import tables

import dqlm_jax as dq
from dqlm_jax.base.options import declared
from dqlm_jax.engines.choosing import option_names
from dqlm_jax.model.component import Component
from dqlm_jax.problem.options import Options
from dqlm_jax.result.distribution import QuantileDistribution

ROOT = Path(__file__).resolve().parents[2]
RESULTS = dq.Fit, dq.JointFit, dq.PanelFit, dq.ChangePoints, dq.Backtest, dq.Tuning, QuantileDistribution
NAMES = {name: getattr(dq, name) for name in dq.__all__ if name != "datasets"} | {
    f"datasets.{name}": getattr(dq.datasets, name) for name in dq.datasets.__all__
}
METHODS = {
    f"{kind.__name__}.{name}": member
    for kind in (*RESULTS, dq.LatticeField)
    for name, member in vars(kind).items()
    if name[0] != "_" and inspect.isfunction(member)
}
EVERY = NAMES | METHODS | {"QuantileDistribution": QuantileDistribution}


def test_every_argument_is_described_and_every_name_has_an_example():
    for name, documented in EVERY.items():
        described = set(tables.arguments(documented))
        if isinstance(documented, type) and issubclass(documented, Component):
            described |= set(tables.arguments(Component))
        assert documented.__doc__ and described == {each.name for each in tables.given(documented)}, name
        assert name in METHODS or ">>> " in documented.__doc__, name
    assert list(tables.arguments(Component)) == [field.name for field in dataclasses.fields(Component)]


def test_every_name_is_listed_and_has_an_entry():
    overview = (ROOT / "docs/reference.md").read_text("utf-8")
    entries = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    for name in dq.__all__:
        assert f"`{name}`" in overview and re.search(rf":: (dqlm_jax\.)?{name}\n", entries), name


def test_the_tables_are_what_the_code_declares():
    assert "| `student` | `gibbs`, `nuts`, `filter`, `particle` |" in tables.methods()
    assert "| `warmup=500` | The draws that each chain first discards. |" in tables.options()
    for page in tables.PAGES:
        assert tables.filled(page) == page.read_text("utf-8"), "run `make tables`"


@pytest.mark.study
@pytest.mark.parametrize("name", [name for name, each in EVERY.items() if ">>> " in (each.__doc__ or "")])
def test_each_example_gives_what_it_shows(name, scratch):
    names = {"dq": dq, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(EVERY[name]), names, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed


def test_the_signature_of_fit_has_every_option_at_its_default():
    given = inspect.signature(dq.fit).parameters
    assert set(given) == {"y", "model", "quantiles", "X", "options", *option_names()}
    defaults = {field.name: field.default for field in dataclasses.fields(Options) if field.name in declared(Options)}
    for name in set(option_names()) - {"likelihood"}:
        assert given[name].default == defaults.get(name), name


def test_an_editor_and_a_notebook_complete_the_options(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    script = jedi.Script(
        "import dqlm_jax as dq\ndq.fit(y, ", project=jedi.Project(ROOT), environment=jedi.InterpreterEnvironment()
    )
    wanted = {f"{name}=" for name in option_names()}
    assert wanted <= {each.name for each in script.complete()}
    for call in ("fit", "tune", "backtest", "fit_panel"):
        assert wanted <= {each.name for each in jedi.Interpreter(f"dq.{call}(y, ", [{"dq": dq}]).complete()}
