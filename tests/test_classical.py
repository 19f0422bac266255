"""The West-Harrison family against statsmodels, quadrature and plain recursions."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import COAL, LEVEL, NILE, grid, is_finite, quick_few
from scipy import optimize, special, stats

import dqlm_jax as dq
from dqlm_jax.classical import families
from dqlm_jax.classical.normal import Student
from dqlm_jax.result.families import observation
from dqlm_jax.result.predictive import Integrated
from dqlm_jax.result.signal_law import SignalLaw


def test_normal_dlm_equals_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    y = np.log(dq.datasets.ukgas().to_numpy())
    y[[0, 20, 21, 22, 107]] = np.nan
    model = dq.Trend(2, variance=[1e-3, 1e-5], prior_mean=[5, 0], prior_cov=10) + dq.Seasonal(
        4, variance=1e-3, prior_cov=10
    )
    fit = dq.fit(y, model, likelihood="normal", scale=0.05)
    G, W = np.zeros((5, 5)), np.diag([1e-3, 1e-5, 1e-3, 1e-3, 1e-3])
    G[:2, :2], G[2:4, 2:4], G[4, 4] = [[1, 1], [0, 1]], [[0, 1], [-1, 0]], -1
    theirs = KalmanSmoother(
        1, 5, design=[[1, 0, 1, 0, 1]], transition=G, selection=np.eye(5), state_cov=W, obs_cov=[[0.05**2]], tolerance=0
    )
    theirs.bind(y[:, None].copy())
    theirs.initialize_known(G @ [5, 0, 0, 0, 0], 10 * G @ G.T + W)
    result, states = theirs.smooth(), fit.states()
    np.testing.assert_allclose(states["mean"], result.smoothed_state.ravel(), atol=1e-6)
    np.testing.assert_allclose(states["sd"] ** 2, np.einsum("iit->it", result.smoothed_state_cov).ravel(), atol=1e-6)
    np.testing.assert_allclose(fit.one_step()["sd"] ** 2, result.forecasts_error_cov[0, 0], atol=1e-6)
    assert fit.log_evidence == pytest.approx(result.llf_obs.sum(), abs=1e-6)


def test_tuning_finds_the_niles_maximum_likelihood():
    table = dq.fit(NILE, dq.Trend(1), likelihood="normal").hyperparameters().set_index("parameter")["mean"]
    assert (table["scale"] ** 2, table["trend.sd"] ** 2) == pytest.approx((15099, 1469), rel=0.05)  # Durbin and Koopman


@pytest.mark.parametrize("delta", [1.0, 0.9])
def test_learned_variance_follows_the_conjugate_recursion(delta):
    fit = dq.fit(
        NILE, dq.Trend(1, discount=0.9, prior_mean=1000, prior_cov=1e5), likelihood="normal", variance_discount=delta
    )
    m, C, n, S, evidence = 1000.0, 1e5, 1.0, float(fit._tracks[0].law.scale * fit._problem.layout.spread) ** 2, 0.0
    for y in NILE:
        R = C / 0.9
        evidence += stats.t(n, m, np.sqrt(R + S)).logpdf(y)
        later = S * (n + (y - m) ** 2 / (R + S)) / (n + 1)
        m, C, n, S = m + R / (R + S) * (y - m), R * later / (R + S), delta * (n + 1), later
    assert fit.log_evidence == pytest.approx(evidence)
    assert fit.forecast(1)["upper"][0] == pytest.approx(stats.t(n, m, np.sqrt(C / 0.9 + S)).ppf(0.975))
    assert fit.scale_path()["mean"].iloc[-1] ** 2 == pytest.approx(S)
    assert fit.smoothed()["upper"].iloc[-1] == pytest.approx(stats.t(n / delta, m, np.sqrt(C)).ppf(0.975))


def test_power_law_and_implied_quantiles():
    fit = dq.fit(NILE, LEVEL, likelihood="normal", scale=4, variance_power=1, quantiles=[0.1, 0.9])
    m, C = 1000.0, 300.0**2
    for y in NILE:
        gain = (C + 1600) / (C + 1600 + 16 * m)
        m, C = m + gain * (y - m), (1 - gain) * (C + 1600)
    np.testing.assert_allclose(
        fit.forecast(1)["mean"], stats.norm(m, np.sqrt(C + 1600 + 16 * m)).ppf([0.1, 0.9]), rtol=1e-7
    )
    np.testing.assert_allclose(grid(fit.smoothed())[:, -1], stats.norm(m, np.sqrt(16 * m)).ppf([0.1, 0.9]), rtol=1e-7)
    assert fit.summary()["scale"][0] == pytest.approx(4)


@pytest.mark.parametrize(
    "options", [{"likelihood": "normal", "scale": 123}, {"quantiles": 0.5, "scale": 60, "method": "filter"}]
)
def test_interventions(options):
    plain = dq.fit(NILE.mask(NILE.index == 1913), LEVEL, **options).one_step().set_index("time")["mean"]
    events = [
        dq.Intervention(1913, ignore=True),
        dq.Intervention(1950, shift=-200),
        dq.Intervention(1972, shift=50, discount=0.1),
    ]
    fit = dq.fit(NILE, LEVEL, interventions=events, **options)
    ahead, forecast = fit.one_step().set_index("time")["mean"], fit.forecast(2)
    np.testing.assert_allclose((ahead - plain)[:80], [0] * 79 + [-200], atol=1e-8)
    assert forecast["mean"].diff()[1] == pytest.approx(50)
    noise = 123**2 * ("likelihood" in options)
    assert forecast["sd"][1] ** 2 - noise == pytest.approx(10 * (forecast["sd"][0] ** 2 - noise + 1600))


@pytest.mark.parametrize("options", [{"likelihood": "normal"}, {"quantiles": 0.5}])
def test_monitor_flags_the_nile_and_adapts(options):
    fit = dq.fit(NILE, dq.Trend(1, discount=0.97), monitor=True, **options)
    after = fit.alarms().query("time >= 1899").iloc[0]
    assert after["time"] <= (1900 if "likelihood" in options else 1906) and after["direction"] == "down"
    unwatched = dq.fit(NILE, dq.Trend(1, discount=0.97), method="filter", **options)
    assert abs(fit.one_step()["mean"][40] - 850) < abs(unwatched.one_step()["mean"][40] - 850)


def test_multiprocess_tells_a_change_from_an_outlier():
    regimes = dq.fit(NILE, dq.Trend(1), likelihood="normal", method="multiprocess").regimes()
    assert regimes["level_change"].idxmax() in (1899, 1900) and regimes["outlier"].idxmax() == 1913
    np.testing.assert_allclose(regimes.sum(axis=1), 1)


def test_multiprocess_is_exact_over_two_steps():
    y, V = np.array([0.3, 6.0]), np.array([1, 25, 1, 1])
    fit = dq.fit(
        y, dq.Trend(2, variance=0, prior_mean=0, prior_cov=1), likelihood="normal", method="multiprocess", scale=1
    )
    chance, jumps = [0.9, 0.05, 0.03, 0.02], [np.diag(d) for d in ([0, 0], [0, 0], [10, 0], [0, 0.25])]
    G, joint = np.array([[1, 1], [0, 1]]), np.zeros((4, 4))
    for i, j in np.ndindex(4, 4):
        first = G @ G.T + jumps[i]
        cov = [[first[0, 0] + V[i], (G @ first)[0, 0]], [(G @ first)[0, 0], (G @ first @ G.T + jumps[j])[0, 0] + V[j]]]
        joint[i, j] = chance[i] * chance[j] * stats.multivariate_normal(cov=cov).pdf(y)
    assert fit.log_evidence == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(fit.regimes(), np.array([joint.sum(1), joint.sum(0)]) / joint.sum(), atol=1e-9)


# Each family: its options, an observation, and its law given the signal.
FAMILIES = {
    "poisson": ({"exposure": 2.0}, 3, lambda x: stats.poisson(2 * np.exp(x))),
    "binomial": ({"trials": 9}, 4, lambda x: stats.binom(9, special.expit(x))),
    "negative_binomial": ({"shape": 2.5}, 5, lambda x: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(x)))),
    "gamma": ({"shape": 3.0}, 1.7, lambda x: stats.gamma(3, scale=np.exp(x) / 3)),
    "pareto": ({"minimum": 2.0}, 3.1, lambda x: stats.pareto(np.exp(x), scale=2)),
    "beta": ({}, 0.4, lambda x: stats.beta(np.exp(x), 1)),
}


def conjugate_density(name, x, f, q):
    """The conjugate prior with the signal's mean and variance, found by SciPy's root finder."""
    if "binomial" in name:
        centre = f - np.log(2.5) * (name != "binomial")

        def gaps(v):
            pair = np.exp(v)
            return [np.subtract(*special.digamma(pair)) - centre, np.log(special.polygamma(1, pair).sum() / q)]

        r, s = np.exp(optimize.fsolve(gaps, np.log([2 / q, 2 / q]), xtol=1e-12))
        z = x - f + centre
        return np.exp(-r * np.logaddexp(0, -z) - s * np.logaddexp(0, z) - special.betaln(r, s))
    r = optimize.brentq(lambda r: special.polygamma(1, r) - q, 1e-3, 1e6, xtol=1e-14)
    return stats.loggamma(r).pdf((x - f) * (-1 if name == "gamma" else 1) + special.digamma(r))


@pytest.mark.parametrize("name", FAMILIES)
def test_conjugate_update_matches_quadrature(x64, name):
    options, y, given = FAMILIES[name]
    law, size = (
        families.family(name, options.get("shape"), options.get("minimum")),
        float(options.get("exposure", options.get("trials", 1))),
    )
    tilt = jax.jit(lambda f, q: law.tilt(jax.numpy.asarray(float(y)), f, q, size))
    for f, q in ((0.5, 0.01), (-1.0, 0.7), (2.0, 4.0)):
        x = f + np.sqrt(q) * np.linspace(-16, 16, 20001)
        prior = conjugate_density(name, x, f, q) * (x[1] - x[0])
        with np.errstate(all="ignore"):
            weight = prior * np.nan_to_num(given(x).pmf(y) if isinstance(y, int) else given(x).pdf(y))
        mean, ours = np.average(x, weights=weight), tilt(f, q)
        assert float(ours.log_density) == pytest.approx(np.log(weight.sum()), abs=1e-5)
        assert float(f + q * ours.score) == pytest.approx(mean, abs=1e-5)
        assert float(q - q * q * ours.curvature) == pytest.approx(np.average((x - mean) ** 2, weights=weight), rel=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("f", "q"), [(0.5, 0.01), (-1.0, 0.7), (2.0, 4.0), (0.0, 50.0)])
def test_the_predictive_law_matches_quadrature(name, f, q):
    options, y, given = FAMILIES[name]
    law = families.family(name, options.get("shape"), options.get("minimum"))
    size, z = np.array([options.get("exposure", options.get("trials", 1.0))]), np.linspace(-8, 8, 8001)
    ours = Integrated(observation(law), SignalLaw(np.array([f]), np.array([q])), size)

    def cdf(y):
        return np.average(given(f + np.sqrt(q) * z).cdf(y), weights=np.exp(-z * z / 2))

    assert ours.cdf(np.array([float(y)]))[0] == pytest.approx(cdf(y), abs=1e-6)
    for u in (0.3, 0.6):
        found = ours.ppf(u)[0]
        assert cdf(found - 1) < u <= cdf(found) if isinstance(y, int) else cdf(found) == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("name", quick_few(FAMILIES, "poisson"))
def test_smoothed_path_is_close_to_the_exact_samplers(name):
    model, options = dq.Trend(1, sd=0.1, prior_mean=0.7, prior_cov=0.3), FAMILIES[name][0] | {"likelihood": name}
    y = dq.simulate(model, 60, seed=2, **options)["y"]
    fast, exact = (dq.fit(y, model, method=method, chains=2, **options).states() for method in ("filter", "nuts"))
    assert np.sqrt(np.mean(((fast["mean"] - exact["mean"]) / exact["sd"]) ** 2)) < 0.2
    assert np.median(np.abs(fast["sd"] / exact["sd"] - 1)) < 0.1


def test_student_update_matches_quadrature(x64):
    import oracles

    for y in (0.4, 9.0):
        log_mass, mean, variance = oracles.tilted(stats.t(3, y, 0.7).logpdf, 0.0, 2.0)
        tilt = Student(0.7, 3.0).tilt(jax.numpy.asarray(y), 0.0, 2.0, 1.0)
        np.testing.assert_allclose(
            [tilt.log_density, 2 * tilt.score, 2 - 4 * tilt.curvature], [log_mass, mean, variance], rtol=1e-4
        )


def test_coal_is_best_discounted_at_four_fifths():
    search = dq.tune(COAL, dq.Trend(1), likelihood="poisson", grid={"discount": np.arange(5, 100, 5) / 100})
    table = dq.compare(search)
    assert table.loc[table["probability"].idxmax(), "model"] in ("discount=0.8", "discount=0.85")
    assert table["probability"].sum() == pytest.approx(1) and table["bayes_factor"].max() == 1
    assert search.fit.log_evidence == table["log_evidence"].max()


def test_exposure_scales_the_counts():
    X = pd.DataFrame({"people": np.tile([1.0, 100.0], 30)})
    y = np.random.default_rng(0).poisson(2 * X["people"])
    fit = dq.fit(y, dq.Trend(1, discount=0.98), likelihood="poisson", X=X, exposure="people")
    assert fit.smoothed()["mean"].iloc[-1] == pytest.approx(2, rel=0.05)
    assert fit.forecast(1, {"people": [1000.0]})["mean"][0] == pytest.approx(2000, rel=0.05)
    assert (
        dq.fit(y, dq.Trend(1, discount=0.98), likelihood="poisson", exposure=X["people"].to_numpy()).log_evidence
        == fit.log_evidence
    )


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("poisson", -1),
        ("poisson", 1.5),
        ("binomial", 10),
        ("negative_binomial", 0.5),
        ("gamma", 0),
        ("pareto", 1),
        ("beta", 1),
    ],
)
def test_values_outside_the_support_name_their_row(name, bad):
    options, good, _ = FAMILIES[name]
    y = pd.Series([good] * 6 + [bad], range(2000, 2007))
    with pytest.raises(dq.InputError, match=r"Row 6 \(2006\)"):
        dq.fit(y, dq.Trend(1, discount=0.9), likelihood=name, **options)


def test_a_users_nonlinear_model_follows_the_extended_kalman_filter():
    part = dq.Nonlinear(
        lambda s, x: jax.numpy.sin(s) + x,
        lambda s, x: s[0] ** 3,
        columns="u",
        prior_mean=1,
        prior_cov=0.1,
        variance=0.01,
    )
    rng = np.random.default_rng(0)
    u, y = rng.uniform(0.2, 0.6, 20), rng.normal(2, 0.5, 20)
    m, C, means = 1.0, 0.1, []
    for x, value in zip(u, y, strict=True):
        a, R = np.sin(m) + x, np.cos(m) ** 2 * C + 0.01
        gain = R * 3 * a * a / (9 * a**4 * R + 0.25)
        m, C = a + gain * (value - a**3), R * (1 - gain * 3 * a * a)
        means.append(a**3)
    fit = dq.fit(y, part, X={"u": u}, likelihood="normal", scale=0.5)
    np.testing.assert_allclose(fit.one_step()["mean"], means, rtol=1e-8)
    assert fit.states()["mean"].iloc[-1] == pytest.approx(m)


def test_multiplicative_season_and_learned_decay():
    rng, t = np.random.default_rng(0), np.arange(120)
    x = rng.normal(size=120)
    effect = np.convolve(x, 3 * 0.7**t)[:120]
    y = (50 + t + effect) * (1 + 0.3 * np.cos(np.pi * t / 2)) + rng.normal(size=120)
    model = (
        dq.Trend(2, discount=1)
        + dq.Seasonal(4, [1], multiplicative=True, discount=1)
        + dq.Transfer("x", "learn", discount=1)
    )
    fit = dq.fit(y, model, X={"x": x}, likelihood="normal", scale=1)
    last = fit.states().query("time == 119").set_index("state")["mean"]
    assert last["transfer.decay"] == pytest.approx(0.7, abs=0.05) and fit.harmonics()["amplitude"][0] == pytest.approx(
        0.3, abs=0.01
    )
    np.testing.assert_allclose(
        fit.components().groupby("time")["mean"].sum()[20:], fit.smoothed()["mean"][20:], rtol=0.01
    )


def test_gompertz_quantile_forecast_levels_off():
    t = np.arange(1, 261)
    curve = 100 * np.exp(-3 * 0.96**t)
    y = curve[:60] + np.random.default_rng(0).normal(size=60)
    forecast = dq.fit(y, dq.Growth("gompertz", discount=1), quantiles=0.5, scale=0.6).forecast(200)
    assert is_finite(forecast) and np.abs(forecast["mean"] - curve[60:]).max() < 3 * forecast["sd"].max() < 20
