"""Each tutorial runs, prints what its page shows, and bears out what its words say."""

import re
from pathlib import Path

import numpy as np
import pytest
import tutorials

NUMBER = r"-?\d[\d,]*(?:\.\d+)?"


def heatwaves(hot, cells, fit, **_):
    shares = hot.groupby("time.year").mean(...).to_pandas()
    assert abs(shares[:3].mean() - 0.1) < 0.01 and shares[2015] > 0.15 and 0 < len(cells) < 64
    assert fit.summary()["dependence"][0] > 3 and {1, 2, 12} & set(fit.events(5, 2)["start"].dt.month)


def demand(saved, loss, plan, **_):
    assert saved > 0 and abs(loss.loc["dqlm", "coverage"] - 0.8) < 0.03 and plan.shape == (32, 7)


def value_at_risk(test, fit, **_):
    scores = test.scores.set_index("model")
    passes = scores[["kupiec", "christoffersen", "dynamic_quantile"]].ge(0.05)
    assert passes.loc["dqlm"].tolist() == [True, True, False] and not passes.drop("dqlm").any(axis=None)
    assert scores["dynamic_quantile"].idxmax() == scores["check_loss"].idxmin() == "dqlm"
    assert "larger after falls" in repr(fit)


def numpyro_optax(y, train, forecast, low, high, **_):
    assert abs(np.mean(y[train:] < forecast) - 0.1) < 2 * np.sqrt(0.09 / len(forecast))
    assert high[3] < 0 and max(-low[0], high[0]) < 0.3


def concepts(usual, coming, **_):
    assert usual.smoothed()["mean"].diff().std() < 0.1 * coming.one_step()["mean"].diff().std()


@pytest.mark.study
@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_does_what_it_says(page, scratch, x64_restored):
    (ours, names), shown = tutorials.followed(page), page.read_text("utf-8")
    assert re.sub(NUMBER, " ", ours).split() == re.sub(NUMBER, " ", shown).split(), "run `make tutorials`"
    # Another processor or version of JAX may move a sampler's draws, and so the last digit that is shown.
    for found, text in zip(*(re.findall(NUMBER, each) for each in (ours, shown)), strict=True):
        digit = 10.0 ** -len(text.partition(".")[2])
        found, value = (float(each.replace(",", "")) for each in (found, text))
        assert abs(found - value) <= 1.001 * digit + 0.02 * abs(value), "run `make tutorials`"
    pictures = tutorials.pictures(page)
    assert pictures and all(Path(name).exists() and page.with_name(name).exists() for name in pictures)
    globals()[page.stem.replace("-", "_")](**names)


@pytest.fixture
def x64_restored():
    import jax

    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)
