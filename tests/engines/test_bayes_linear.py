import numpy as np
import pytest
from cases import LEVEL, NILE

import dqlm_jax as dq


def test_bayes_linear_follows_the_papers_recursion():
    p, scale, W_u = 0.25, 40.0, 0.01
    A, B = (1 - 2 * p) / (p * (1 - p)), 2 / (p * (1 - p))
    fit = dq.fit(NILE, LEVEL, quantiles=p, scale=scale, method="bayes_linear", latent_variance=W_u)
    m, C, history = np.array([1000, -0.5]), np.diag([300.0**2, 1]), []
    for y in NILE:
        R = C + np.diag([1600, W_u])
        U = np.exp(m[1] + R[1, 1] / 2)
        F = np.array([1, A * scale * U])
        total = F @ R @ F + B * scale**2 * U
        a, m, C = m, m + R @ F * (y - m[0] - A * scale * U) / total, R - np.outer(R @ F, R @ F) / total
        history.append((a, R, m, C))
    np.testing.assert_allclose(fit.one_step()["mean"], [a[0] for a, *_ in history], rtol=1e-8)
    assert fit.forecast(2)["sd"][1] ** 2 == pytest.approx(C[0, 0] + 3200)
    smooth = [m]
    for (_, _, m, C), (a, R, _, _) in zip(history[-2::-1], history[:0:-1], strict=True):
        smooth.append(m + C @ np.linalg.solve(R, smooth[-1] - a))
    np.testing.assert_allclose(fit.smoothed()["mean"], np.array(smooth)[::-1, 0], rtol=1e-7)


def test_bayes_linear_scale_maximises_its_evidence():
    options = {"quantiles": 0.25, "method": "bayes_linear"}
    fit = dq.fit(NILE, LEVEL, **options)
    scale = fit.summary()["scale"][0]
    assert all(dq.fit(NILE, LEVEL, scale=scale * k, **options).log_evidence < fit.log_evidence for k in (0.9, 1.1))
    ahead = fit.forecast(3)
    np.testing.assert_allclose(ahead["mean"], fit.smoothed()["mean"].iloc[-1])
    np.testing.assert_allclose(ahead["sd"] ** 2, fit.smoothed()["sd"].iloc[-1] ** 2 + 1600 * np.arange(1, 4))
