"""Effects under the link likelihoods, against maximum likelihood by SciPy."""

import numpy as np
import pandas as pd
import pytest
from cases import STATIC
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import dqlm_jax as dq

DAYS = pd.date_range("2020-01-01", periods=1000)
EVENTS, HEAT = DAYS[10::20], np.random.default_rng(0).normal(size=len(DAYS))
DESIGN, TRUE = np.column_stack([np.ones(len(DAYS)), HEAT, DAYS.isin(EVENTS)]), [0, 0.7, 2.0]
LAWS = {
    "common counts": ({"likelihood": "poisson"}, lambda x: stats.poisson(20 * np.exp(x))),
    "rare counts": ({"likelihood": "poisson"}, lambda x: stats.poisson(0.1 * np.exp(x))),
    "exposed counts": ({"likelihood": "poisson", "exposure": 500}, lambda x: stats.poisson(0.5 * np.exp(x))),
    "negative binomial": (
        {"likelihood": "negative_binomial", "shape": 2},
        lambda x: stats.nbinom(2, 2 / (2 + np.exp(x))),
    ),
    "binary": ({"likelihood": "binomial"}, lambda x: stats.binom(1, expit(x - 1.5))),
    "binomial": ({"likelihood": "binomial", "trials": 30}, lambda x: stats.binom(30, expit(x))),
    "gamma": ({"likelihood": "gamma", "shape": 1}, lambda x: stats.gamma(1, scale=np.exp(x))),
    "pareto": ({"likelihood": "pareto"}, lambda x: stats.pareto(5 * np.exp(x))),
    "beta": ({"likelihood": "beta"}, lambda x: stats.beta(np.exp(x), 1)),
}
HOLIDAYS = dq.Holidays({"fair": EVENTS}, before=0, after=0)


def drawn(name):
    return pd.Series(LAWS[name][1](DESIGN @ TRUE).rvs(random_state=1), DAYS)


def likeliest(name, y):
    def loss(coefficients):
        law = LAWS[name][1](DESIGN @ coefficients)
        return -(law.logpmf(y) if hasattr(law, "pmf") else law.logpdf(y)).sum()

    return minimize(loss, TRUE, method="Nelder-Mead").x


@pytest.mark.parametrize("name", LAWS)
def test_a_clear_effect_is_its_likeliest_value(name):
    """A prior of unknown size moves an effect of z sds by about 2/z of an sd, and these have z over 5."""
    y = drawn(name)
    fit = dq.fit(y, STATIC + dq.Regression("heat", discount=1), X={"heat": HEAT}, holidays=HOLIDAYS, **LAWS[name][0])
    path = fit.components().query("component == 'holidays'").set_index("time").loc[EVENTS]
    best, static = likeliest(name, y)[2], fit.model.components[-1].known_part(fit._problem.series.columns)
    assert abs(path["mean"].mean() - best) < 0.5 * path["sd"].mean()
    assert abs(static[DAYS.isin(EVENTS)].mean() - best) < 0.5 * path["sd"].mean()


@pytest.mark.parametrize("name", ["rare counts", "binary"])
def test_the_automatic_model_neither_bends_nor_shrinks_a_line_on_the_link_scale(name):
    y = drawn(name)
    fit = dq.fit(y, X={"heat": HEAT}, holidays=HOLIDAYS, target="threshold", **LAWS[name][0])
    heat, (static,) = fit.effects().set_index("effect").loc["heat"], fit.model.components[-2].static()
    assert "Spline" not in repr(fit.model) and heat["lower"] < TRUE[1] < heat["upper"]
    assert abs(static - likeliest(name, y)[1]) < 0.5 * heat["sd"]


def test_a_threshold_finds_no_season_in_rare_counts_that_have_none():
    y = pd.Series(np.random.default_rng(1).poisson(0.1, len(DAYS)), DAYS)
    assert dq.fit(y, likelihood="poisson", target="threshold").model.names == ["trend"]


def test_one_wild_count_does_not_hide_an_effect():
    y = drawn("common counts").mask(DAYS == "2021-03-03", 2000)
    with pytest.warns(dq.FitWarning, match="At 2021-03-03 a value lies far beyond"):
        fit = dq.fit(y, X={"heat": HEAT}, holidays=HOLIDAYS, likelihood="negative_binomial")
    assert "No clear effect" not in repr(fit)
    fair = fit.effects(level=0.999).set_index("effect").loc["fair"]
    assert 0 < fair["lower"] < 2 < fair["upper"]
