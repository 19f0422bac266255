"""Do the 0.05 and 0.95 forecasts hold their share, near and far, and over a lead time?

    python benchmarks/horizons.py [automatic | written] [series] [length]

No member of the bank is any of the `automatic` processes. Each series is fitted once, and its forecasts are set
against many simulated futures, so a share is uncertain only by the choice of the series.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dqlm_jax as dq

LEADS, SUMMED, FUTURES, TAILS = (1, 10, 50), 10, 500, (0.05, 0.95)
GRID = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
"""A written model's paths are drawn between its fitted quantiles."""


def skewed(rng, count):
    return (rng.gamma(2.0, size=count) - 2) / np.sqrt(2)


def heavy(rng, count):
    return rng.standard_t(4, count) / np.sqrt(2)


# Each process takes three numbers of state, one row each, and gives the next state and value.


def garch(s, t, rng):
    variance = 0.05 + 0.88 * s[0] + (0.02 + 0.1 * (s[1] < 0)) * s[1] ** 2
    y = np.sqrt(variance) * rng.standard_t(8, len(variance)) * np.sqrt(0.75)
    return (variance, y, s[2]), y


def threshold_ar(s, t, rng):
    y = np.where(s[0] < 0, 0.9, 0.3) * s[0] + rng.normal(size=len(s[0]))
    return (y, s[1], s[2]), y


def skewed_arma(s, t, rng):
    shock = skewed(rng, len(s[0]))
    y = 0.6 * s[0] + shock + 0.6 * s[1] + 0.4 * s[2]
    return (y, shock, s[1]), y


def heavy_walk(s, t, rng):
    level = s[0] + 0.5 * heavy(rng, len(s[0]))
    return (level, s[1], s[2]), level + skewed(rng, len(level))


def regimes(s, t, rng):
    high = np.where(rng.uniform(size=len(s[0])) < 0.03, 1 - s[0], s[0])
    return (high, s[1], s[2]), 2 * high + (1 + 0.5 * high) * rng.normal(size=len(high))


def long_memory(s, t, rng):
    s = [rho * x + np.sqrt(1 - rho**2) * rng.normal(size=len(x)) for rho, x in zip((0.3, 0.85, 0.98), s, strict=True)]
    return s, sum(s)


def seasonal_spread(s, t, rng):
    weather = 0.5 * s[0] + skewed(rng, len(s[0]))
    return (weather, s[1], s[2]), 3 * (t % 12 < 4) + (1 + 0.5 * np.sin(2 * np.pi * t / 12)) * weather


def overdispersed(s, t, rng):
    rate = 0.8 * s[0] + 0.25 * rng.normal(size=len(s[0]))
    return (rate, s[1], s[2]), np.exp(rate) * rng.gamma(3.0, size=len(rate))


def level(s, t, rng):
    return (x := s[0] + 0.3 * rng.normal(size=len(s[0])), s[1], s[2]), x + rng.normal(size=len(x))


def walk(s, t, rng):
    return (x := s[0] + rng.normal(size=len(s[0])), s[1], s[2]), x


def trend(s, t, rng, damping=1.0):
    slope = damping * s[1] + 0.05 * rng.normal(size=len(s[0]))
    x = s[0] + slope + 0.2 * rng.normal(size=len(slope))
    return (x, slope, s[2]), x + rng.normal(size=len(x))


def seasonal(s, t, rng):
    s, y = heavy_walk(s, t, rng)
    return s, y + 3 * np.sin(2 * np.pi * t / 12)


def autoregression(s, t, rng):
    return (x := 0.8 * s[0] + rng.normal(size=len(s[0])), s[1], s[2]), x


AUTOMATIC = (garch, threshold_ar, skewed_arma, heavy_walk, regimes, long_memory, seasonal_spread, overdispersed)
CASES = {
    "automatic": {process.__name__: (process, None) for process in AUTOMATIC},
    "written": {
        "level": (level, dq.Trend(1)),
        "walk": (walk, dq.Trend(1)),
        "trend": (trend, dq.Trend(2)),
        "damped": (lambda *given: trend(*given, damping=0.9), dq.Trend(2, damping=0.9)),
        "seasonal": (seasonal, dq.Trend(1) + dq.Seasonal(12, 1)),
        "autoregression": (autoregression, dq.Trend(1) + dq.Memory()),
    },
}


def simulated(process, state, times, rng):
    values = []
    for t in times:
        state, y = process(state, t, rng)
        values.append(y)
    return state, np.array(values)


def shares(process, model, count, length, seed=0):
    """For each series, the share of its futures below each tail's forecast: at each lead, then of the sum."""
    rng, found = np.random.default_rng(seed), []
    states, pasts = simulated(process, np.zeros((3, count)), range(-200, length), rng)
    for state, past in zip(np.array(states).T, pasts[-length:].T, strict=True):
        futures = simulated(process, np.repeat(state[:, None], FUTURES, 1), range(length, length + max(LEADS)), rng)[1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dq.FitWarning)
            fit = dq.fit(past, model, quantiles=TAILS if model is None else GRID, target="forecast")
            table, sums = fit.forecast(max(LEADS)), fit.sample_paths(SUMMED).sum()
        ends = [table.loc[table["quantile"] == p, "mean"].to_numpy() for p in TAILS]
        each = [(futures[h - 1] < end[h - 1]).mean() for h in LEADS for end in ends]
        found.append(each + [(futures[:SUMMED].sum(0) < sums.quantile(p)).mean() for p in TAILS])
    return np.array(found)


def study(cases, count=100, length=600):
    columns = pd.MultiIndex.from_product([[*LEADS, f"sum of {SUMMED}"], TAILS])
    found = {name: shares(*case, count, length) for name, case in cases.items()}
    table = pd.DataFrame([each.mean(0) for each in found.values()], list(found), columns)
    return table, max(each.std(0).max() for each in found.values()) / np.sqrt(count)


if __name__ == "__main__":
    table, error = study(CASES[sys.argv[1] if sys.argv[1:] else "automatic"], *map(int, sys.argv[2:]))
    print(table.round(3).to_string())
    print(f"The largest miss is {np.abs(table.to_numpy() - TAILS * 4).max():.3f}, and standard error {error:.3f}.")
