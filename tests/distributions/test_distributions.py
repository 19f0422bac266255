import exal_oracle
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import AsymmetricLaplaceQuantile, biject_to
from scipy import integrate, special, stats

from dqlm_jax.base.errors import InputError
from dqlm_jax.distributions import convolution, exal, latent
from dqlm_jax.distributions import special as ours
from dqlm_jax.distributions.numpyro_laws import (
    AsymmetricLaplace,
    ExtendedAsymmetricLaplace,
    NormalGeneralizedLaplace,
    skewness_constraint,
)

LAWS = [
    (AsymmetricLaplace, (1.0, 2.0, 0.85)),
    (ExtendedAsymmetricLaplace, (1.0, 2.0, -2.5, 0.85)),
    (ExtendedAsymmetricLaplace, (-1.0, 0.5, 5.0, 0.05)),
    (ExtendedAsymmetricLaplace, (0.0, 1.0, 0.0, 0.3)),
    (NormalGeneralizedLaplace, (1.0, -2.0, 1.5, 0.3, 0.8)),
    (NormalGeneralizedLaplace, (1.0, 0.1, 0.05, 0.3, 60.0)),
]


@pytest.mark.parametrize(("family", "arguments"), LAWS)
def test_battery(x64, family, arguments):
    law = family(*arguments)
    sd = float(law.variance) ** 0.5
    x = float(law.mean) + sd * np.linspace(-30, 30, 24001)
    density = np.exp(jax.jit(law.log_prob)(x))
    assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-4)
    assert integrate.trapezoid(density * x, x) == pytest.approx(float(law.mean), abs=1e-3)
    assert integrate.trapezoid(density * (x - law.mean) ** 2, x) == pytest.approx(float(law.variance), rel=1e-3)
    cdf = jax.jit(law.cdf)
    np.testing.assert_allclose(cdf(x)[1:], integrate.cumulative_trapezoid(density, x), atol=1e-4)
    u = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(cdf(jax.jit(law.icdf)(u)), u, rtol=1e-7)
    draws = np.asarray(jax.jit(law.sample, static_argnums=1)(jax.random.key(0), (24001,)))
    assert stats.kstest(draws, lambda v: np.asarray(cdf(v))).pvalue > 1e-3


@pytest.mark.parametrize(("family", "arguments"), [LAWS[0], LAWS[1], LAWS[4]])
def test_shapes_and_pytrees(family, arguments):
    law = family(jnp.zeros((2, 1)), jnp.full(3, arguments[1]), *arguments[2:])
    draws, log_prob = jax.jit(lambda d: (x := d.sample(jax.random.key(0), (4,)), d.log_prob(x)))(law)
    assert draws.shape == log_prob.shape == (4, 2, 3)
    assert law.mean.shape == law.variance.shape == (2, 3)
    assert draws.dtype == jnp.float32


@pytest.mark.parametrize("quantile", [0.01, 0.05, 0.25, 0.5, 0.85, 0.95])
def test_exal_matches_the_quadrature_of_its_mixture(x64, quantile):
    interval, (low, high) = skewness_constraint(quantile), exal_oracle.bounds(quantile)
    np.testing.assert_allclose([interval.lower_bound, interval.upper_bound], [low, high], atol=1e-8, rtol=0)
    for skewness in (0.9 * low, 0.3 * low, 0.0, 0.3 * high, 0.9 * high):
        # Each tail falls at its own rate, and these points reach 25 e-folds into both.
        p = float(exal_oracle.mixture(quantile, skewness)[0])
        x = np.array([-25 / (1 - p), -0.5 / (1 - p), 0, 0.5 / p, 25 / p])
        density, cdf, sf = np.array([exal_oracle.by_quadrature(each, quantile, skewness) for each in x]).T
        law = ExtendedAsymmetricLaplace(1.0, 2.0, skewness, quantile)
        np.testing.assert_allclose(law.log_prob(1 + 2 * x), np.log(density / 2), atol=1e-8, rtol=0)
        np.testing.assert_allclose([law.cdf(1 + 2 * x), law.sf(1 + 2 * x)], [cdf, sf], rtol=1e-8)
        assert cdf[2] == pytest.approx(quantile, rel=1e-10)


def test_al_is_numpyros_quantile_form_and_exal_at_zero(x64):
    x = np.linspace(-40, 40, 81)
    expected = AsymmetricLaplaceQuantile(1.0, 2.0, 0.2).log_prob(x)
    np.testing.assert_allclose(AsymmetricLaplace(1.0, 2.0, 0.2).log_prob(x), expected)
    np.testing.assert_allclose(ExtendedAsymmetricLaplace(1.0, 2.0, 0.0, 0.2).log_prob(x), expected)


def test_skewness_constraint(x64):
    interval = skewness_constraint(0.85)
    assert interval(biject_to(interval)(3.0)) and not interval(0.3)
    with pytest.raises(InputError, match="must lie in"):
        ExtendedAsymmetricLaplace(0.0, 1.0, 0.3, 0.85, validate_args=True)


@jax.jit
def values_and_gradients(x, skewness, quantile):
    def both(arguments):
        return jnp.stack([exal.log_density(*arguments), exal.tails(*arguments)[0]])

    arguments = jnp.stack([x, skewness, quantile])
    return both(arguments), jax.jacrev(both)(arguments), exal.tails(0 * x, skewness, quantile)[0]


@given(
    st.sampled_from([0.01, 0.25, 0.5, 0.85, 0.99]),
    st.sampled_from([-0.9999, -0.5, -1e-9, 0.0, 1e-9, 0.5, 0.9999]),
    st.sampled_from(["float32", "float64"]),
)
def test_finite_in_the_tails_and_at_the_bounds(quantile, share, dtype):
    with jax.enable_x64(dtype == "float64"):
        low, high = jax.jit(exal.bounds)(quantile)
        skewness = share * float(high if share > 0 else -low)
        for x in (-1e8, -30.0, 0.0, 1e-6, 30.0, 1e8):
            value, gradient, at_zero = values_and_gradients(*np.array([x, skewness, quantile], dtype))
            assert np.isfinite(value).all() and np.isfinite(gradient).all()
            assert at_zero == pytest.approx(quantile, abs=1e-6)


def test_exal_gradients_match_finite_differences(x64):
    point, function = np.array([-1.3, -2.0, 0.85]), jax.jit(lambda v: exal.log_density(*v))
    for f, at in (
        (function, point),
        (jax.jit(lambda v: exal.inverse_cdf(*v) + exal.bounds(v[2])[0]), point + np.array([1.5, 0, 0])),
    ):
        numeric = [(f(at + step) - f(at - step)) / 2e-6 for step in np.eye(3) * 1e-6]
        np.testing.assert_allclose(jax.jit(jax.grad(f))(at), numeric, rtol=1e-6)


def test_special_functions(x64):
    x = np.concatenate([np.linspace(-38, 60, 981), [1e3, 1e8]])
    np.testing.assert_allclose(jax.jit(ours.log_tail)(x), special.log_ndtr(-x), rtol=1e-12, atol=1e-14)
    x = np.geomspace(1e-3, 1e6, 50)
    for order, value in enumerate(jax.jit(ours.polygammas)(x)):
        np.testing.assert_allclose(value, special.polygamma(order, x), rtol=1e-10)


@pytest.mark.parametrize("q", [1e-4, 0.5, 30.0, 1e7])
@pytest.mark.parametrize("skewness", [0.0, -2.5, 0.15])
def test_tilted_moments_match_quadrature(x64, q, skewness):
    law, scale = exal.mixture(jnp.asarray(skewness), 0.85), 0.3
    rates = (law.p / scale, law.rest / scale)
    tolerance = 1e-5 if skewness == 0 else 2e-3
    for y in (-6.0, -0.4, 0.02, 3.0):
        tilt = (
            jax.jit(convolution.exal_tilt)(y, q, *rates, law.shift * scale)
            if skewness
            else jax.jit(convolution.al_tilt)(y, q, *rates)
        )
        log_mass, mean, variance = oracles.tilted(
            lambda x, y=y: np.asarray(jax.jit(exal.log_density)((y - x) / scale, skewness, 0.85)) - np.log(scale),
            0.0,
            q,
            [y],
        )
        assert tilt.log_density == pytest.approx(log_mass, abs=tolerance)
        assert q * tilt.score == pytest.approx(mean, abs=tolerance * variance**0.5)
        assert q - q * q * tilt.curvature == pytest.approx(variance, rel=5 * tolerance)


def test_predictive_cdf_integrates_the_density(x64):
    law, y = exal.mixture(jnp.asarray(-2.5), 0.85), np.linspace(-80, 60, 14001)
    density = np.exp(jax.jit(convolution.exal_tilt)(y, 0.7, *law).log_density)
    expected = integrate.cumulative_trapezoid(density, y)
    np.testing.assert_allclose(jax.jit(convolution.exal_cdf)(y, 0.7, *law)[1:], expected, atol=2e-4)


@pytest.mark.parametrize("chi", [0.0, 1e-20, 0.3, 50.0])
def test_gig_draws(x64, chi):
    draws = np.asarray(jax.jit(latent.gig_half)(jax.random.key(0), jnp.full(2000, chi), 3.0))
    law = (
        stats.gamma(0.5, scale=2 / 3)
        if chi < 1e-10
        else stats.geninvgauss(0.5, (3 * chi) ** 0.5, scale=(chi / 3) ** 0.5)
    )
    assert draws.min() > 0 and stats.kstest(draws, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("residual", "skewness"), [(-4.0, -2.5), (2.0, -2.5), (-300.0, -4.9), (3.0, 0.2), (1.0, 0.0)])
def test_half_normal_latent_draws(x64, residual, skewness):
    law = exal.mixture(jnp.asarray(skewness), 0.85)
    s = np.linspace(0, 12, 120001)
    density = np.exp(
        (log := -0.5 * s**2 + oracles.al_log_density(residual - float(law.shift) * s, 1, float(law.p))) - log.max()
    )
    draws = jax.jit(latent.half_normal_latent)(jax.random.key(0), jnp.full(4000, residual), law)
    assert stats.kstest(np.asarray(draws), lambda v: np.interp(v, s, density.cumsum() / density.sum())).pvalue > 1e-3


@pytest.mark.parametrize("quantile", [0.5, 0.1])
def test_a_wide_priors_tilted_variance_keeps_its_slope_in_single_precision(quantile):
    def left(rate):
        return 1 - convolution.al_tilt(0.3, 1.0 + 0 * rate, quantile * rate, (1 - quantile) * rate).curvature

    rates, both = np.geomspace(1, 30, 200) / quantile, jax.jit(jax.vmap(jax.value_and_grad(left)))
    with jax.enable_x64(False):
        single = np.array(both(rates))
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, np.array(both(rates)), rtol=0.01)
