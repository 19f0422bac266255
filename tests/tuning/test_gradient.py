import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import NILE, Y

import dqlm_jax as dq
from dqlm_jax.model.keys import COEFFICIENTS, Key, stationary
from dqlm_jax.tuning.gradient import descend


def test_tuning_finds_the_niles_maximum_likelihood():
    table = dq.fit(NILE, dq.Trend(1), likelihood="normal").hyperparameters().set_index("parameter")["mean"]
    assert (table["scale"] ** 2, table["trend.sd"] ** 2) == pytest.approx((15099, 1469), rel=0.05)  # Durbin and Koopman


def test_gradients_match_finite_differences(x64):
    y, X = Y.mask(np.arange(120) // 4 == 9).to_numpy(), {"x": np.cos(np.arange(120.0))}

    @jax.jit
    def loss(v):
        model = (
            dq.Trend(1, discount=v[0])
            + dq.Autoregressive(1, coefficients=v[1:2], sd=v[2])
            + dq.Transfer("x", v[3], variance=v[4])
        )
        options = {"quantile": 0.8, "scale": v[5], "X": X}
        return (
            dq.forecast_loss(model, y, horizon=2, skip=10, **options)
            + dq.quantile_filter(model, y, skewness=v[6], **options).log_density.mean()
        )

    point = np.array([0.95, 0.5, 0.3, 0.4, 0.01, 0.4, -0.5])
    numeric = [(loss(point + step) - loss(point - step)) / 2e-6 for step in np.eye(7) * 1e-6]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), numeric, rtol=1e-4, atol=1e-7)


def test_tuning_starts_at_the_autoregression_that_it_is_given(x64):
    kind, coefficients = Key("ar", COEFFICIENTS).kind, np.array([1.4, -0.9, 0.3])
    np.testing.assert_allclose(kind.constrained(kind.free(coefficients)), coefficients)


def test_descent_recovers_from_a_diverging_step(x64):
    def loss(x, carry):
        jax.debug.callback(tried.append, x)
        return jnp.where(x > 0.2, jnp.nan, 100 * (x - 0.15) ** 2), carry

    for start in (0.0, 2.0):  # the first step lands in NaN; or the start itself does
        tried = []
        result = jax.jit(lambda x: descend(loss, x, 0.0, -1.0, 60))(start)
        jax.effects_barrier()
        assert max(tried) > 0.2 and float(result.position) == pytest.approx(0.15, abs=0.01)


@pytest.mark.study
def test_tuning_discounts_of_collinear_blocks_stays_finite():
    y = dq.datasets.seattle()["temp_max"]
    result = dq.tune(y, dq.Trend(1, discount="tune") + dq.Seasonal(365.25, 1, discount="tune"), quantiles=0.9)
    assert (
        result.table["check_loss"][0] < 1.1 * 0.1755 * y.groupby(y.index.month).transform(lambda m: m - m.mean()).std()
    )


def test_tuning_finds_dynamics_and_returns_usable_models():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    y = np.convolve(x, 2 * 0.75 ** np.arange(50))[:500] + rng.normal(size=500)
    result = dq.tune(y, dq.Trend(1) + dq.Transfer("x"), X={"x": x}, quantiles=0.5)
    assert result.models[0.5].components[1].decay == pytest.approx(0.75, abs=0.05)
    again = dq.fit(y, result.models[0.5], X={"x": x}, quantiles=0.5)
    np.testing.assert_allclose(again.smoothed()["mean"][50:], result.fit.smoothed()["mean"][50:], atol=0.1)
    roots = np.roots(np.append(1, -np.asarray(stationary(jnp.array([0.9, -0.8, 0.7])))))
    assert np.abs(roots).max() < 1
