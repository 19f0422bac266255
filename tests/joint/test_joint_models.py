"""Hierarchical and spatial models against dense Gaussians and least squares."""

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import STATIC, WIDE
from scipy import signal, stats

import dqlm_jax as dq

WALK = np.minimum.outer(np.arange(1, 11), np.arange(1, 11))


def level(sd, cov, mean=0):
    return dq.Trend(1, sd=sd, prior_mean=mean, prior_cov=cov)


def dense(cov, series):
    """Over 10 times, series by series; the last two times, and any series past the fourth, are unobserved."""
    y = np.full((series, 10), np.nan)
    y[:4, :8] = WIDE.T
    mean, cov, evidence = oracles.condition(np.ones(len(cov)), cov, np.eye(len(cov)), y.ravel(), 0.49)
    return mean.reshape(series, 10), np.diag(cov).reshape(series, 10), evidence


def test_hierarchy_equals_a_dense_gaussian():
    groups = dict(zip("abcd", "xxyy", strict=True))
    white = dq.Custom(1, 0, sd=0.4, prior_cov=1)
    fit = dq.fit_hierarchy(
        WIDE, level(0.3, 4, 1), own=level(0.1, 1), groups=groups, group_model=white, likelihood="normal", scale=0.7
    )
    together = np.kron(np.eye(2), np.ones((2, 2)))
    cov = (
        np.kron(np.ones((4, 4)), 4 + 0.09 * WALK)
        + np.kron(np.eye(4), 1 + 0.01 * WALK)
        + np.kron(together, 0.16 * np.eye(10))
    )
    mean, variance, evidence = dense(cov, 4)
    for table, times in ((fit.smoothed(), slice(8)), (fit.forecast(2), slice(8, 10))):
        np.testing.assert_allclose(table["mean"], mean[:, times].ravel(), atol=1e-8)
        np.testing.assert_allclose(table["sd"] ** 2, variance[:, times].ravel(), atol=1e-8)
    assert fit.log_evidence == pytest.approx(evidence)
    assert fit.smoothed()["series"].unique().tolist() == list("abcd") and len(fit.shared()) == 8


@pytest.mark.parametrize("rank", [4, 2])
def test_spatial_model_equals_a_dense_gaussian(rank):
    places = np.array([[0, 0], [1, 0], [0, 1.5], [2, 2], [0.7, 0.6]])
    scaled = 3**0.5 * np.linalg.norm(places[:, None] - places[None], axis=2) / 1.5
    K = (1 + scaled) * np.exp(-scaled)
    values, vectors = np.linalg.eigh(K[:4, :4])
    loadings = K[:, :4] @ vectors[:, -rank:] / np.sqrt(values[-rank:])
    mean, variance, evidence = dense(
        np.kron(np.ones((5, 5)), 4 + 0.09 * WALK) + np.kron(loadings @ loadings.T, 1 + 0.04 * WALK), 5
    )
    sites = pd.DataFrame(places[:4], list("abcd"), ["east", "north"])[::-1]
    fit = dq.fit_spatial(
        WIDE, sites, level(0.3, 4, 1), field=level(0.2, 1), rank=rank, length_scale=1.5, likelihood="normal", scale=0.7
    )
    np.testing.assert_allclose(fit.smoothed()["mean"], mean[:4, :8].ravel(), atol=1e-8)
    np.testing.assert_allclose(fit.smoothed()["sd"] ** 2, variance[:4, :8].ravel(), atol=1e-8)
    new = fit.predict({"e": places[4]})
    np.testing.assert_allclose(new["mean"], mean[4, :8], atol=1e-8)
    assert (new["sd"] ** 2 > variance[4, :8]).all()  # the basis misses some of a new site, and the band says so
    assert fit.log_evidence == pytest.approx(evidence)
    assert len(fit.plot("map").axes) == 4


def test_joint_fits_refuse_what_they_cannot_do():
    with pytest.raises(dq.InputError, match="which group 'b'"):
        dq.fit_hierarchy(WIDE, groups={"a": 1})
    with pytest.raises(dq.InputError, match="Unknown site 'c'"):
        dq.fit_spatial(WIDE, {"a": (0, 0), "b": (1, 1)})
    with pytest.raises(dq.InputError, match="likelihood"):
        dq.fit_hierarchy(WIDE, likelihood="poisson")


SLOPE = dq.Regression("x", discount=1)
X = np.random.default_rng(1).normal(size=100)
X -= X.mean()
SHAPES = {
    "regression": (SLOPE, X),
    "slope": (dq.Trend(2, discount=1), np.linspace(-2, 2, 100)),
    "season": (dq.Seasonal(10, 2, discount=1), np.cos(np.pi * np.arange(100) / 5)),
    "transfer": (dq.Transfer("x", 0.6, discount=1), signal.lfilter([1], [1, -0.6], X)),
}


def fan(shape, sizes, sd=0.5):
    lines = 10 + np.outer(shape, sizes)
    return pd.DataFrame(lines + np.random.default_rng(0).normal(0, sd, lines.shape), columns=list("abcdef"))


def check_sizes(fit, shape, wide):
    """Against least squares, to within its standard error; a median's is 1.25 times that, and differs by 0.75."""
    fitted = fit.smoothed().pivot(index="time", columns="series", values="mean")
    error = 0.5 / (10 * shape.std()) * (1 if fit.likelihood == "normal" else 3)
    np.testing.assert_allclose(np.polyfit(shape, fitted, 1)[0], np.polyfit(shape, wide, 1)[0], atol=error)


@pytest.mark.parametrize("kind", SHAPES)
def test_a_hierarchy_keeps_distinct_states_when_the_means_are_equal(kind):
    own, shape = SHAPES[kind]
    wide = fan(shape, np.linspace(-1, 1.5, 6))
    fit = dq.fit_hierarchy(wide, own if kind == "slope" else STATIC + own, own=own, X={"x": X}, likelihood="normal")
    check_sizes(fit, shape, wide)
    assert fit.summary()["scale"].item() == pytest.approx(0.5, rel=4 / 1200**0.5)
    assert np.ptp(fit.summary(by_series=True)["size"]) < 0.2


def test_groups_fields_and_quantiles_keep_distinct_slopes():
    wide, options = fan(X, np.repeat([-1, 1.5], 3)), {"X": {"x": X}, "likelihood": "normal"}
    groups, sites = dict(zip("abcdef", "xxxyyy", strict=True)), {name: (i, 0) for i, name in enumerate("abcdef")}
    grouped = dq.fit_hierarchy(wide, STATIC + SLOPE, groups=groups, group_model=SLOPE, **options)
    check_sizes(grouped, X, wide.T.groupby(groups).transform("mean").T)
    check_sizes(dq.fit_spatial(wide, sites, STATIC + SLOPE, field=SLOPE, **options), X, wide)
    check_sizes(dq.fit_hierarchy(wide, STATIC + SLOPE, own=SLOPE, X={"x": X}, quantiles=0.5), X, wide)


def test_copies_carry_a_common_slope_that_the_shared_model_lacks():
    wide = fan(X, np.full(6, 2.0))
    check_sizes(dq.fit_hierarchy(wide, STATIC, own=SLOPE, X={"x": X}, likelihood="normal"), X, wide)


def test_series_that_are_never_seen_together_are_not_pooled_outright():
    wide = (fan(X, np.zeros(6)) + 5 * np.arange(6)).where(np.arange(100)[:, None] % 6 == np.arange(6))
    fit = dq.fit_hierarchy(wide, STATIC, likelihood="normal")
    np.testing.assert_allclose(fit.forecast(1)["mean"], wide.mean(), atol=0.5 / 16**0.5)


def test_equal_slopes_are_pooled_whatever_the_offsets():
    wide = fan(X, np.ones(6)) + 5 * np.arange(6)
    fit = dq.fit_hierarchy(wide, STATIC + SLOPE, own=STATIC + SLOPE, X={"x": X}, likelihood="normal")
    fitted = fit.smoothed().pivot(index="time", columns="series", values="mean")
    assert np.polyfit(X, fitted, 1)[0].std() < 0.7 * np.polyfit(X, wide, 1)[0].std()


def test_quantiles_of_series_with_one_mean_and_different_noise_stay_apart():
    sds = np.geomspace(0.5, 3, 6)
    wide = fan(X, np.zeros(6), sds)
    fit = dq.fit_hierarchy(wide - wide.mean(), STATIC, quantiles=0.9)
    error = 0.3 / stats.norm.pdf(stats.norm.ppf(0.9)) / 10
    assert (np.abs(fit.forecast(1)["mean"] / sds - stats.norm.ppf(0.9)) < 3 * error).all()


def test_a_normal_joint_forecast_of_a_quantile_includes_the_signals_variance():
    fit = dq.fit_hierarchy(WIDE, level(0.3, 4, 1), own=level(0.1, 1), likelihood="normal", scale=0.7, quantiles=0.9)
    mean, variance, _ = dense(np.kron(np.ones((4, 4)), 4 + 0.09 * WALK) + np.kron(np.eye(4), 1 + 0.01 * WALK), 4)
    expected = stats.norm(mean, np.sqrt(variance + 0.49)).ppf(0.9)
    np.testing.assert_allclose(fit.forecast(2)["mean"], expected[:, 8:].ravel())


def test_joint_fits_are_compared_by_their_evidence():
    options = {"model": level(0.3, 4, 1), "likelihood": "normal", "scale": 0.7}
    sites = {name: (i, 0) for i, name in enumerate("abcd")}
    hierarchy = dq.fit_hierarchy(WIDE, own=level(0.1, 1), **options)
    spatial = dq.fit_spatial(WIDE[list("dcba")], sites, field=level(0.2, 1), **options)
    table = dq.compare(hierarchy, spatial)
    assert table["log_bayes_factor"].diff()[1] == pytest.approx(spatial.log_evidence - hierarchy.log_evidence)
    for other in (dq.fit_hierarchy(WIDE + 1, own=level(0.1, 1), **options), dq.fit(WIDE["a"], **options)):
        with pytest.raises(dq.InputError, match="other data"):
            dq.compare(hierarchy, other)


def test_quiet_series_keep_their_own_quantiles_beside_a_noisy_one():
    sds = np.array([0.01, 1, 1, 100])
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)) * sds)
    found = dq.fit_hierarchy(wide, quantiles=0.9).smoothed().groupby("series")["mean"].mean()
    # A sample's 0.9 quantile has a standard error of 1.71 sds over the root of its length.
    np.testing.assert_allclose(found / sds, 1.2816, atol=4 * 1.71 / np.sqrt(200))


def test_a_series_that_the_joint_model_cannot_follow_is_named():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)) + np.array([0, 0, 0, 3]), columns=list("abcd"))
    own = dq.Trend(1, discount=1, prior_mean=0, prior_cov=1e-6)
    with pytest.warns(dq.FitWarning, match="coverage is off in . of 4 series"):
        dq.fit_hierarchy(wide, dq.Trend(1, discount=1), own=own, quantiles=0.5)
