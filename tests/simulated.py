"""Checks of forecasts against simulation from the same model, by code that shares nothing with the package."""

import numpy as np
import pytest

import dqlm_jax as dq

DRAWS, HORIZONS, SD = 100_000, (1, 10, 100), 0.08
DRIFTING = dq.Trend(1, sd=SD)


def assert_limits(row, draws, level=0.95, histories=np.inf):
    """Each limit has the right share of the draws on each side of it, which for counts leaves out those at it."""
    tail = (1 - level) / 2
    error = 4 * np.sqrt(tail * (1 - tail) * (1 / len(draws) + 1 / histories))
    for limit, share in ((row["lower"], tail), (row["upper"], 1 - tail)):
        assert np.mean(draws < limit) - error < share < np.mean(draws <= limit) + error


def assert_moments(row, draws):
    assert row["mean"] == pytest.approx(draws.mean(), abs=4 * draws.std() / np.sqrt(len(draws)))
    squares = (draws - draws.mean()) ** 2
    assert row["sd"] ** 2 == pytest.approx(squares.mean(), abs=4 * squares.std() / np.sqrt(len(draws)))


def last_level(fit, rng):
    last = fit.states().query("state == 'trend.level'").iloc[-1]
    return rng.normal(last["mean"], last["sd"], DRAWS)
