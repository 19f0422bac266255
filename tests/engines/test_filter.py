import numpy as np
import oracles
import pytest
from cases import LEVEL, NILE

import dqlm_jax as dq


@pytest.mark.parametrize("options", [{"likelihood": "normal"}, {"quantiles": 0.5}])
def test_monitor_flags_the_nile_and_adapts(options):
    fit = dq.fit(NILE, dq.Trend(1, discount=0.97), monitor=True, **options)
    after = fit.alarms().query("time >= 1899").iloc[0]
    assert after["time"] <= (1900 if "likelihood" in options else 1906) and after["direction"] == "down"
    unwatched = dq.fit(NILE, dq.Trend(1, discount=0.97), method="filter", **options)
    assert abs(fit.one_step()["mean"][40] - 850) < abs(unwatched.one_step()["mean"][40] - 850)


def test_filter_matches_quadrature_step_by_step():
    fit = dq.fit(NILE, LEVEL, quantiles=0.85, scale=25, method="filter")
    ahead, residuals, f, q = fit.one_step(), fit.residuals(), 1000.0, 300.0**2 + 1600
    for t, y in enumerate(NILE[:12]):
        assert (ahead["mean"][t], ahead["sd"][t] ** 2) == pytest.approx((f, q), rel=1e-5)
        x = f + np.sqrt(q) * np.linspace(-8, 8, 4001)
        cdf = np.where(
            y < x, 0.85 * np.exp(0.15 * np.minimum(y - x, 0) / 25), 1 - 0.15 * np.exp(-0.85 * np.maximum(y - x, 0) / 25)
        )
        assert residuals["pit"][t] == pytest.approx(np.average(cdf, weights=np.exp(-0.5 * (x - f) ** 2 / q)), abs=1e-5)
        log_mass, f, q = oracles.tilted(lambda x, y=y: oracles.al_log_density(y - x, 25, 0.85), f, q, [y])
        assert residuals["log_density"][t] == pytest.approx(log_mass, abs=1e-5)
        q += 1600
    assert fit.log_evidence == pytest.approx(residuals["log_density"].sum())
