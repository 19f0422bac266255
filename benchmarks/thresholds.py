"""How well automatic thresholds do on ten simulated years of dependent days.

    python benchmarks/thresholds.py [replicates] [first seed]

The truth is a level, plus a season, plus a quantile of the noise times its seasonal spread. The rival is the
climatologists' threshold: the quantile of all days within five of the day of the year.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import signal, stats

import dqlm_jax as dq

DAYS = pd.date_range("2001-01-01", "2010-12-31")
QUANTILES = [0.05, 0.5, 0.9, 0.99]
T = np.arange(len(DAYS))


def autoregression(phi, shocks):
    return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[500:]


def normal(phi):
    return lambda rng, n: autoregression(phi, rng.normal(size=n + 500))


def long_memory(hurst):
    """Fractional Gaussian noise, by circulant embedding."""

    def draw(rng, n):
        k = np.arange(n + 1.0)
        covariance = ((k + 1) ** (2 * hurst) - 2 * k ** (2 * hurst) + np.abs(k - 1) ** (2 * hurst)) / 2
        power = np.fft.rfft(np.append(covariance, covariance[-2:0:-1])).real
        return np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.normal(size=2 * n)))[:n]

    return draw


def reshaped(draw, law):
    return (lambda rng, n: law.ppf(stats.norm.cdf(draw(rng, n)))), law.ppf


def driven(phi, law):
    """An autoregression of shocks from this law, whose quantiles come from a long run of it."""

    def draw(rng, n):
        return autoregression(phi, law.rvs(n + 500, random_state=rng) - law.mean())

    return draw, cache(lambda p: np.quantile(draw(np.random.default_rng(0), 4_000_000), p))


NOISES = {f"AR {phi}": (normal(phi), stats.norm.ppf) for phi in (0, 0.5, 0.7, 0.9, 0.95)} | {
    "long memory": (long_memory(0.8), stats.norm.ppf),
    "gamma(2), AR 0.7": reshaped(normal(0.7), stats.gamma(2, scale=0.7)),
    "lognormal, AR 0.9": reshaped(normal(0.9), stats.lognorm(0.7)),
    "t(3), AR 0.7": reshaped(normal(0.7), stats.t(3, scale=0.7)),
    "AR 0.8 of t(4)": driven(0.8, stats.t(4, scale=0.7)),
}
LEVELS = {
    "still": lambda rng: 0.0 * T,
    "walk": lambda rng: np.cumsum(rng.normal(0, rng.choice([0.008, 0.016]), len(T))),
    "trend": lambda rng: rng.uniform(0.5, 2) * T / len(T),
    "wave": lambda rng: rng.uniform(0.3, 0.8) * np.sin(2 * np.pi * (T / rng.uniform(1100, 3000) + rng.uniform())),
}


def simulate(level, noise, rng):
    """The series, and its true quantile as a function of the probability."""
    angle, (draw, ppf) = 2 * np.pi * T / 365.25, NOISES[noise]
    phases, heights = rng.uniform(0, 2 * np.pi, 3), rng.uniform([0.5, 0], [3, 0.6])
    centre = LEVELS[level](rng) + heights[0] * np.cos(angle + phases[0]) + heights[1] * np.cos(2 * angle + phases[1])
    spread = 1 + rng.choice([0, 0.3, 0.5]) * np.cos(angle + phases[2])
    return pd.Series(centre + spread * draw(rng, len(T)), DAYS), lambda p: centre + spread * ppf(p)


def window_quantile(y, quantiles, reach=5):
    """For each day of `y`, shape (quantile, day). Days that are NaN are left out."""
    day = np.minimum(y.index.day_of_year.to_numpy(), 365) - 1
    turn = y.groupby(day).cumcount().to_numpy()
    table = np.full((365, turn.max() + 1), np.nan)
    table[day, turn] = y
    pools = np.sort(np.hstack([np.roll(table, k, axis=0) for k in range(-reach, reach + 1)]))
    counts, found = np.isfinite(pools).sum(1), np.empty((len(quantiles), 365))
    for count in np.unique(counts):
        found[:, counts == count] = np.quantile(pools[counts == count, :count], quantiles, axis=1)
    return found[:, day]


def study(replicates, first=0, levels=LEVELS, noises=NOISES, **options):
    rows = []
    for i, level in enumerate(LEVELS):
        for j, noise in enumerate(NOISES):
            for seed in range(first, first + replicates * (level in levels and noise in noises)):
                y, truth = simulate(level, noise, np.random.default_rng([i, j, seed]))
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", dq.FitWarning)
                    fit = dq.fit(y, quantiles=QUANTILES, target="threshold", **options)
                rivals = window_quantile(y, QUANTILES)
                for (p, band), rival in zip(fit.smoothed().groupby("quantile"), rivals, strict=True):
                    mean, true = band["mean"].to_numpy(), truth(p)
                    rows.append(
                        {"level": level, "noise": noise, "quantile": p, "seed": seed, "model": repr(fit.model)}
                        | {"held": np.mean((band["lower"] <= true) & (true <= band["upper"]))}
                        | {"ours": np.mean((mean - true) ** 2), "window": np.mean((rival - true) ** 2)}
                        | {"variance": np.mean(band["sd"] ** 2), "bias": np.mean(mean - true)}
                        | {"miss": abs(np.mean(y < mean) - p), "warned": bool(fit.warnings)}
                    )
    return pd.DataFrame(rows)


def cells(table):
    means = table.groupby(["noise", "level", "quantile"], sort=False)[["held", "ours", "window"]].mean()
    return means.assign(ratio=np.sqrt(means["ours"] / means["window"]))


if __name__ == "__main__":
    table = study(*map(int, sys.argv[1:] or [20]))
    each = cells(table)
    for column in ("held", "ratio"):
        print(each[column].unstack(["level", "quantile"], sort=False).round(2).to_string(), end="\n\n")
    by_noise = each.groupby("noise", sort=False)
    ratios = by_noise["ratio"].agg(stats.gmean)
    print(by_noise["held"].agg(["mean", "min", "max"]).assign(ratio=ratios).round(3).to_string(), end="\n\n")
    print(each.groupby("level", sort=False)["held"].mean().round(3).to_string(), end="\n\n")
    print(f"Bands hold {each['held'].mean():.1%}; the least cell is {each['held'].min():.1%}.")
    print(f"{each['held'].between(0.88, 0.99).mean():.1%} of the cells are from 88% to 99%.")
    print(f"The rms error is {np.exp(np.log(each['ratio']).mean()):.3f} of the window's.")
    print(f"The share below misses by {table['miss'].max():.4f} at most; {table['warned'].mean():.1%} of fits warn.")
