"""Batch axes, plates and masks: a batch must give what its members give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density

import dqlm_jax as dq

STEPS, RNG = 20, np.random.default_rng(0)
Y = RNG.normal(size=(3, STEPS)).cumsum(1) * [[1], [10], [0.1]] + [[0], [500], [3]]
Y[1, 5:8] = np.nan
SDS, SCALES = jnp.array([1.0, 8.0, 0.2]), jnp.array([0.5, 4.0, 0.1])
LEVEL, AL = dq.Trend(1, sd=1.0), {"quantile": 0.7, "scale": 0.5}


def exact(y, sd, scale):
    prior = oracles.joint_prior([[1]], [[float(sd) ** 2]], np.zeros(1), [[1e6]], STEPS)
    return oracles.condition(*prior, np.eye(STEPS), y, float(scale) ** 2)[2]


def marginal(sd, scale, **more):
    return dq.StateSpaceMarginal(dq.Trend(1, sd=sd, prior_mean=0, prior_cov=1e6), STEPS, scale=scale, **more)


def traced(model, *arguments):
    return handlers.trace(handlers.seed(model, 0)).get_trace(*arguments)


def test_the_filter_broadcasts_every_argument(x64):
    X, offset, quantiles = RNG.normal(size=(2, 1, STEPS, 2)), RNG.normal(size=(3, STEPS)), np.array([[0.2], [0.9]])
    mask = np.arange(STEPS) < np.array([[20], [15], [12]])

    def model(sd):
        return dq.Trend(1, sd=sd) + dq.Regression(["a", "b"], discount=0.98)

    found = dq.quantile_filter(model(SDS), Y, quantile=quantiles, scale=SCALES, X=X, offset=offset, mask=mask)
    assert found.mean.shape == (2, 3, STEPS)
    for i, j in np.ndindex(2, 3):
        y = np.where(mask[j], Y[j] - offset[j], np.nan)
        alone = dq.quantile_filter(model(float(SDS[j])), y, quantile=quantiles[i, 0], scale=SCALES[j], X=X[i, 0])
        for batched, own in zip(found, alone._replace(mean=alone.mean + offset[j]), strict=True):
            np.testing.assert_allclose(batched[i, j], own, rtol=1e-6, atol=1e-9)


def test_a_traced_column_goes_with_dates_and_a_factor(x64):
    y = pd.Series(Y[0], pd.date_range("2024-01-01", periods=STEPS))
    model = LEVEL + dq.Seasonal("week", 1, discount=1) + dq.Regression(["net", "kind"], discount=1)

    def loss(values, net):
        return dq.forecast_loss(model, values, **AL, X={"net": net, "kind": ["a", "b"] * 10}, like=y)

    net = RNG.normal(size=STEPS)
    assert jax.jit(loss)(Y[0], net[:, None]) == pytest.approx(loss(y, net))


def test_the_marginal_has_a_batch_shape_that_expands_and_masks(x64):
    law, expected = marginal(SDS, SCALES), np.array([exact(*each) for each in zip(Y, SDS, SCALES, strict=True)])
    assert (law.batch_shape, law.event_shape) == ((3,), (STEPS,))
    np.testing.assert_allclose(jax.jit(lambda law: law.log_prob(Y))(law), expected, rtol=1e-6)
    np.testing.assert_allclose(law.mask(np.array([True, False, True])).log_prob(Y), expected * [1, 0, 1], rtol=1e-6)
    wider = law.expand((2, 3))
    np.testing.assert_allclose(wider.log_prob(Y), [expected] * 2, rtol=1e-6)
    draws = wider.sample(jax.random.PRNGKey(0), (200,))
    assert draws.shape == (200, 2, 3, STEPS)
    np.testing.assert_allclose(np.diff(draws).var((0, 1, 3)), SDS**2 + 2 * SCALES**2, rtol=5 * (2 / 7600) ** 0.5)
    hidden = marginal(1.0, 0.5, mask=~np.isnan(Y))
    assert hidden.batch_shape == (3,)
    np.testing.assert_allclose(hidden.log_prob(np.nan_to_num(Y)), [exact(y, 1.0, 0.5) for y in Y])


def test_plates_subsample_and_mask_series_with_settings_of_their_own(x64):
    def model(subsample=None, **more):
        with numpyro.plate("series", 3, subsample_size=subsample):
            sd, scale = (numpyro.subsample(x, event_dim=0) for x in (SDS, SCALES))
            numpyro.sample("y", marginal(sd, scale), obs=numpyro.subsample(jnp.asarray(Y), event_dim=1), **more)

    each, kept = np.array([exact(*own) for own in zip(Y, SDS, SCALES, strict=True)]), jnp.array([True, False, True])
    assert log_density(handlers.mask(model, kept), (), {}, {})[0] == pytest.approx(each[[0, 2]].sum(), rel=1e-6)
    chosen = handlers.substitute(model, {"series": jnp.array([2, 1])})
    assert log_density(chosen, (2,), {}, {})[0] == pytest.approx(1.5 * each[1:].sum(), rel=1e-6)
    imputed = traced(lambda: model(obs_mask=kept))["y"]["value"]
    assert np.array_equal(imputed[::2], Y[::2]) and np.isfinite(imputed).all()


def test_a_subsampled_plate_runs_under_svi_and_predictive():
    def model(y, observed=True):
        typical = numpyro.sample("typical", dist.LogNormal(0.0, 2.0))
        with numpyro.plate("series", len(y), subsample_size=4 if observed else None):
            y = numpyro.subsample(y, event_dim=1)
            law = dq.StateSpaceMarginal(dq.Trend(1, sd=typical * jnp.ones(len(y))), STEPS, scale=0.1, like=y)
            numpyro.sample("y", law, obs=y if observed else None)

    y = jnp.asarray(3 * np.random.default_rng(0).normal(size=(12, STEPS)).cumsum(1) + 1000 * np.arange(12)[:, None])
    guide = autoguide.AutoDelta(model)
    fit = SVI(model, guide, numpyro.optim.Adam(0.03), Trace_ELBO()).run(jax.random.key(0), 300, y, progress_bar=False)
    assert guide.median(fit.params)["typical"] == pytest.approx(3, rel=4 / (2 * 12 * 19) ** 0.5)
    draws = Predictive(model, {"typical": jnp.full(400, 3.0)})(jax.random.key(1), y, False)["y"]
    assert draws.shape == (400, 12, STEPS) and np.abs(draws[..., 0].mean(0) - y[:, 0]).max() < 100


def test_paths_take_a_setting_or_a_prior_for_each_member_of_nested_plates():
    rows, cells = jnp.array([[0.1], [1.0], [10.0]]), jnp.arange(1.0, 7).reshape(3, 2)

    def model():
        with numpyro.plate("town", 2), numpyro.plate("shop", 3):
            dq.sample_path("rows", dq.Trend(1, sd=rows), 800, offset=cells[..., None])
            dq.sample_path("cells", dq.Seasonal(5, 1, sd=cells), 800)
            dq.sample_path("drawn", dq.Trend(1, sd=dist.LogNormal(jnp.log(cells), 1e-3)), 800)

    sites = jax.jit(lambda: {name: site["value"] for name, site in traced(model).items()})()
    np.testing.assert_allclose(sites["rows"] - sites["rows.states"][..., 0], cells[..., None] + 0 * sites["rows"], 0.01)
    np.testing.assert_allclose(np.diff(sites["rows"]).std(-1), rows + 0 * cells, rtol=4 / 1600**0.5)
    np.testing.assert_allclose(np.diff(sites["drawn"]).std(-1), cells, rtol=4 / 1600**0.5)
    wave = sites["cells"]
    shocks = wave[..., 2:] - 2 * np.cos(0.4 * np.pi) * wave[..., 1:-1] + wave[..., :-2]
    np.testing.assert_allclose(shocks.std(-1), 2**0.5 * cells, rtol=5 / 1600**0.5)


def test_observe_takes_a_mask_of_times_or_of_members(x64):
    def model(mask=None):
        with numpyro.plate("series", 3):
            dq.observe("y", np.zeros((3, 1)), Y, quantile=0.3, scale=SCALES, mask=mask)

    each, early = oracles.al_log_density(Y, np.asarray(SCALES)[:, None], 0.3), np.arange(STEPS) < 9
    for masked in (lambda: model(np.array([True, False, True])), handlers.mask(model, jnp.array([True, False, True]))):
        assert log_density(masked, (), {}, {})[0] == pytest.approx(each[::2].sum())
    assert log_density(model, (early,), {}, {})[0] == pytest.approx(np.nansum(each[:, early]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale": np.ones(STEPS - 1)}, "last axis must be time"),
        ({"scale": np.ones((2, STEPS))}, "do not broadcast"),
        ({"quantile": np.array([0.1, 0.5])}, "do not broadcast"),
        ({"model": dq.Trend(1, sd=jnp.ones(4))}, "trend.sd has"),
        ({"quantile": 1.0}, "quantile must be"),
        ({"quantile": None}, "needs its quantile"),
        ({"scale": -1.0}, "scale must be"),
        ({"skewness": 9.0}, "skewness must lie"),
        ({"offset": np.full(STEPS, np.nan)}, "offset must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"model": dq.Trend(1)}, "Nothing is tuned"),
        ({"model": LEVEL + dq.Regression("x", sd=1), "X": {"x": np.ones((3, 5))}}, "must have 20 values"),
        ({"model": LEVEL + dq.Spline("x", sd=1), "X": {"x": np.ones((3, STEPS))}}, "knots as a list"),
    ],
)
def test_what_cannot_be_used_is_refused(changes, message):
    with pytest.raises(dq.InputError, match=message):
        dq.quantile_smoother(**{"model": LEVEL, "y": Y, **AL} | changes)


@pytest.mark.parametrize(
    "make",
    [
        lambda scale: dq.AsymmetricLaplace(0.0, scale, 0.3),
        lambda scale: dq.ExtendedAsymmetricLaplace(0.0, scale, 0.1 * scale, 0.3),
        lambda scale: dq.NormalGeneralizedLaplace(0.0, 0.1, scale, 1.0, 2.0),
    ],
)
def test_the_distributions_expand_and_mask_in_plates(make):
    y = jnp.array([[0.3, jnp.nan, -1.0], [2.0, 0.1, 0.0]])

    def model(scale):
        with numpyro.plate("series", 3), numpyro.plate("time", 2):
            numpyro.sample("y", make(scale), obs=y, obs_mask=~jnp.isnan(y))

    def scores(scale):
        sites = traced(model, scale)
        seen = sites["y_observed"]["fn"].log_prob(y)
        return seen.sum(), (jnp.where(jnp.isnan(y), 0, make(scale).log_prob(y)).sum(), sites["y"]["value"])

    (total, (expected, imputed)), gradient = jax.jit(jax.value_and_grad(scores, has_aux=True))(SCALES)
    np.testing.assert_allclose(total, expected, rtol=1e-6)
    assert np.isfinite(imputed).all() and np.isfinite(gradient).all()
