"""Thresholds of real daily series, beside the quantile of all days within five of the day of the year.

    python benchmarks/real_thresholds.py FOLDER [folds]

The folder has `data/ivt.csv`, `benchmarks/sst.csv.gz` and `benchmarks/rivers.csv.gz`. Each year is left out in turn;
with `folds`, every so many years are left out together, which is quicker.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from thresholds import window_quantile

import dqlm_jax as dq

QUANTILES = [0.05, 0.1, 0.5, 0.85, 0.9, 0.95]


def series(folder):
    yield "ivt", pd.read_csv(folder / "data/ivt.csv", index_col="date", parse_dates=True)["ivt"]
    for name in ("sst", "rivers"):
        table = pd.read_csv(folder / f"benchmarks/{name}.csv.gz", index_col="ds", parse_dates=True)
        yield from table.groupby("unique_id", sort=False)["y"]


def models(y):
    period = 365.25 if ((y.index.month == 2) & (y.index.day == 29)).any() else 365
    return {"automatic": None, "written": dq.Trend(1) + dq.Seasonal(period, 4)}


def path(fit):
    return fit.smoothed()["mean"].to_numpy().reshape(len(fit.quantiles), -1)


def loss(y, threshold, quantiles):
    error, p = y.to_numpy() - threshold, np.array(quantiles)[:, None]
    return np.nansum(error * (p - (error < 0)), axis=1)


def scores(y, model, quantiles=QUANTILES, folds=None):
    """The share below, the sd of a step over that of the series, and the left-out loss over the window's."""
    fit = dq.fit(y, model, quantiles=quantiles, target="threshold")
    years, ours, theirs = y.index.year % (folds or 10_000), 0, 0
    for year in np.unique(years):
        out, rest = years == year, y.mask(years == year)
        ours += loss(y[out], path(dq.fit(rest, model, quantiles=quantiles, target="threshold"))[:, out], quantiles)
        theirs += loss(y[out], window_quantile(rest, quantiles)[:, out], quantiles)
    table = {"below": (y.to_numpy() < path(fit)).sum(1) / y.count(), "step": np.diff(path(fit)).std(1) / y.diff().std()}
    return pd.DataFrame(table | {"loss": ours / theirs}, quantiles)


if __name__ == "__main__":
    folds = int(sys.argv[2]) if sys.argv[2:] else None
    found = {
        (name, kind): scores(y, model, folds=folds)
        for name, y in series(Path(sys.argv[1]))
        for kind, model in models(y).items()
    }
    print(pd.concat(found).unstack(sort=False).round(3).to_string())
