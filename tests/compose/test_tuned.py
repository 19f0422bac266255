"""A fit's tuned model gives the fit's own numbers in the pure functions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import COAL, NILE, SHORT, SHORT_CHAINS, grid, persistent, quick_few

import dqlm_jax as dq

STEPS, RNG = 500, np.random.default_rng(0)
DAYS = pd.date_range("2021-01-01", periods=STEPS)
X = pd.DataFrame({"heat": 20 + 5 * RNG.normal(size=STEPS), "kind": RNG.choice(list("abc"), STEPS)}, DAYS)
WAVE = np.sin(2 * np.pi * np.arange(STEPS) / 7)
Y = 50 + 2 * WAVE + 0.4 * X["heat"] + 2 * (X["kind"] == "b") + (1.5 + WAVE) * persistent(STEPS, phi=0.6)
Y = Y.mask(np.arange(STEPS) // 10 == 7).rename("y")
WRITTEN = dq.Trend(1) + dq.Seasonal(7, 1) + dq.Regression("heat")
EVENTS = [
    dq.Intervention(DAYS[100], shift=3.0, discount=0.5),
    dq.Intervention(DAYS[200], until=DAYS[210]),
    dq.Intervention(DAYS[300], ignore=True),
]
CASES = {
    "threshold": (WRITTEN, {}),
    "forecast": (WRITTEN + dq.Memory(), {}),
    "automatic threshold": (None, {"target": "threshold", "holidays": "US", "spread": ["heat"]}),
    "automatic forecast": (None, {"method": "ep"}),
    "discounts": (dq.Trend(2, discount="tune") + dq.Regression("heat", discount=0.99), {"target": "forecast"}),
    "dynamics": (dq.Trend(2, damping="tune") + dq.Autoregressive(2) + dq.Transfer("heat"), {}),
    "effects": (dq.Trend(1) + dq.Seasonal("week") + dq.Spline("heat") + dq.Factor("kind"), {}),
    "interventions": (WRITTEN, {"interventions": EVENTS}),
    "baseline": (dq.Trend(1) + dq.Seasonal(7, 1), {"baseline": (DAYS[0], DAYS[400])}),
    "transform": (WRITTEN, {"transform": "log"}),
    "skewed": (WRITTEN, {"likelihood": "exal"}),
    "nonlinear": (dq.Trend(1) + dq.Seasonal(7, 1, multiplicative=True), {}),
}


@pytest.mark.filterwarnings("ignore:.*coverage")
@pytest.mark.parametrize("case", quick_few(CASES, "threshold", "forecast"))
def test_the_pure_functions_give_a_fits_numbers(x64, unoptimised, tmp_path, case):
    model, options = CASES[case]
    fit = dq.fit(Y, model, X=X, quantiles=[0.1, 0.9], tolerance=1e-8, **options)
    fit.save(tmp_path / "fit.nc")
    back, jacobian = (np.exp, -np.log(Y).sum()) if case == "transform" else (np.asarray, 0)
    for source in (fit, dq.load(tmp_path / "fit.nc")):
        model, y, settings = source.tuned(0.9)
        found = dq.quantile_smoother(model, y, **settings)
        np.testing.assert_allclose(back(found.mean), grid(fit.smoothed())[1], rtol=1e-7)
        assert found.log_evidence + jacobian == pytest.approx(fit.log_evidence[0.9], rel=1e-8)
    if case not in ("transform", "forecast", "automatic forecast"):
        np.testing.assert_allclose(found.variance**0.5, grid(fit.smoothed(), "sd")[1], rtol=1e-6)
    one_step = jax.jit(lambda model: dq.quantile_filter(model, y, **settings))(model)
    density = fit.residuals().query("quantile == 0.9")["log_density"]
    assert one_step.log_density.sum() + jacobian == pytest.approx(density.sum(), rel=1e-8)
    if case != "baseline":
        # A fit sorts its quantiles where they cross, as they may at the start.
        np.testing.assert_allclose(back(one_step.mean)[50:], grid(fit.one_step())[1, 50:], rtol=1e-7)


CLASSICAL = {
    "normal": (NILE, {}),
    "normal, drifting": (NILE, {"variance_discount": 0.95, "variance_power": 1}),
    "student": (NILE, {"method": "filter"}),
    "negative_binomial": (COAL, {"exposure": np.linspace(1, 2, len(COAL))}),
}


@pytest.mark.parametrize("case", quick_few(CLASSICAL, "normal"))
def test_the_marginal_gives_a_classical_fits_evidence(x64, case):
    y, options = CLASSICAL[case]
    fit = dq.fit(y, dq.Trend(1), likelihood=case.split(",")[0], **options)
    model, y, settings = fit.tuned()
    assert dq.StateSpaceMarginal(model, len(y), **settings).log_prob(y) == pytest.approx(fit.log_evidence, rel=1e-9)
    assert fit.model.components[0].sd is None and model.components[0].sd > 0


@SHORT_CHAINS
@pytest.mark.study
def test_a_samplers_draws_are_held_at_their_average(x64):
    model = dq.Trend(1, sd=dist.HalfNormal(1.0)) + dq.Regression("heat", discount=1, shrinkage="horseshoe")
    fit = dq.fit(Y, model, X=X, quantiles=0.5, **SHORT)
    model, y, settings = fit.tuned()
    np.testing.assert_allclose(dq.quantile_filter(model, y, **settings).mean, fit.one_step()["mean"], rtol=1e-7)


def test_what_has_no_one_model_says_what_to_do():
    with pytest.raises(dq.InputError, match="method='ep'"):
        dq.fit(NILE).tuned(0.5)
    fit = dq.fit(NILE, dq.Trend(1, sd=40), quantiles=[0.25, 0.75])
    for quantile, message in ((None, "say which"), (0.5, "Unknown quantile")):
        with pytest.raises(dq.InputError, match=message):
            fit.tuned(quantile)
