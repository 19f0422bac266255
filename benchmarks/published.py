"""Checks against others' results, on data that may not be bundled. It exits with 1 if any fails.

    python benchmarks/published.py FOLDER

The folder has the files of `real_thresholds.py`, and `reference/ivt_isvb.csv` (m0_mean, m0_sd, m1_mean, m1_sd): the
0.85 quantile under the two models of Barata et al., by a separate coordinate ascent with the scale fixed at 15.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import M0
from real_thresholds import models, scores, series

import dqlm_jax as dq

M1 = M0 + dq.Transfer("eli", decay=0.38, discount=0.97, prior_mean=0, prior_cov=10)
HEATWAVES = {"2011-02-28": 105, "2008-04-14": 35, "1999-05-22": 95, "2012-12-31": 14, "2012-01-27": 101}
"""The peaks and lengths of the five strongest off Western Australia, by the R package heatwaveR."""


def isvb(folder):
    table = pd.read_csv(folder / "data/ivt.csv", index_col="date", parse_dates=True)
    reference = pd.read_csv(folder / "reference/ivt_isvb.csv")
    options = {"X": table, "quantiles": 0.85, "likelihood": "exal", "method": "isvb", "scale": 15}
    for name, model, skewness in (("m0", M0, -2.432), ("m1", M1, -2.366)):
        for start in (-5.0, 0.2, 0.0):
            fit, label = dq.fit(table["ivt"], model, initial_skewness=start, **options), f"{name} from {start}"
            yield (
                f"{label}: mean gap of the path",
                (fit.smoothed()["mean"] - reference[f"{name}_mean"]).abs().mean(),
                0.3,
            )
            yield f"{label}: gap of the skewness", abs(fit.summary()["skewness"][0] - skewness), 0.02
        yield f"{name}: relative gap of the sd", (fit.smoothed()["sd"] / reference[f"{name}_sd"] - 1).abs().max(), 0.01


def heatwaves(folder):
    fit = dq.fit(dict(series(folder))["WA"], quantiles=0.9, baseline=(1982, 2011))
    found = fit.events(min_duration=5, max_gap=2).nlargest(5, "peak_excess")
    yield "heatwaves whose peak differs", (found["peak"].astype(str) != list(HEATWAVES)).sum(), 0
    # One day a hundredth of a degree under the threshold cuts off a run of up to five.
    gap = np.abs(found["duration"] - list(HEATWAVES.values())).max()
    yield f"their lengths {found['duration'].tolist()}, greatest gap", gap, 5


def thresholds(folder):
    for name, y in series(folder):
        for kind, model in models(y).items():
            table = scores(y, model, [0.85, 0.9, 0.95], folds=10)
            yield f"{name}, {kind}: miss of the share", np.abs(table["below"] - table.index).max(), 0.015
            yield f"{name}, {kind}: its steps over the series'", table["step"].max(), 0.3
            yield f"{name}, {kind}: its loss over the window's", table["loss"].max(), 1


def main(folder):
    warnings.simplefilter("ignore", dq.FitWarning)
    failed = False
    for check in (isvb, heatwaves, thresholds):
        for label, value, most in check(folder):
            failed |= (fails := not value <= most)
            print(f"{label:70}{value:10.4g}, at most {most:<8g}{'FAILED' * fails}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if sys.argv[1:] else __doc__)
