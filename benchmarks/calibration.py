"""How often default 95% bands hold the true quantile, on simulated series.

    python benchmarks/calibration.py [replicates] [method | threshold]

The truth is a level plus a quantile of the noise. The level is a random walk, or a slow wave that no
component of the model matches.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import dqlm_jax as dq

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
NOISES = {"normal": stats.norm(), "t(3)": stats.t(3), "gamma(2)": stats.gamma(2, scale=0.7)}
LEVELS = {
    "walk 0.05": lambda rng: np.cumsum(rng.normal(0, 0.05, 1000)),
    "walk 0.2": lambda rng: np.cumsum(rng.normal(0, 0.2, 400)),
    "wave": lambda rng: 1.5 * np.sin(np.arange(500) / 45 + rng.uniform(0, 6)),
}


def study(replicates, levels=LEVELS, **options):
    """The share of times at which the band holds the truth, and the share of data under the estimate."""
    rows = []
    for number, (level, noise) in enumerate((level, noise) for level in levels for noise in NOISES):
        for replicate in range(replicates):
            rng = np.random.default_rng([number, replicate])
            path = LEVELS[level](rng)
            y = path + NOISES[noise].rvs(len(path), random_state=rng)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", dq.FitWarning)
                fit = dq.fit(y, quantiles=QUANTILES, **options)
            for p, band in fit.smoothed().groupby("quantile"):
                truth = path + NOISES[noise].ppf(p)
                held = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
                rows.append((level, noise, p, held, np.mean(y < band["mean"]), repr(fit.model)))
    return pd.DataFrame(rows, columns=["level", "noise", "quantile", "held", "below", "model"])


if __name__ == "__main__":
    asked = {"target" if word == "threshold" else "method": word for word in sys.argv[2:]}
    table = study(int(sys.argv[1]) if sys.argv[1:] else 20, **asked)
    for column in ("held", "below"):
        print(table.pivot_table(column, ["level", "noise"], "quantile").round(3).to_string(), end="\n\n")
    print((table.groupby(["level", "model"]).size() // len(QUANTILES)).to_string())
