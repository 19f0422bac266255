"""The 0.95 quantile of twelve short, related series: fitted apart, in a hierarchy, and as a spatial field."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import dqlm_jax as dq

NOISE = stats.gumbel_r(0, 1)


def main(replicates=10, out=Path("out")):
    errors = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        sites = pd.DataFrame(rng.uniform(0, 100, (12, 2)), columns=["east", "north"])
        level = (
            10
            + rng.normal(0, 0.2, 60).cumsum()[:, None]
            + np.sin(sites["east"].to_numpy() / 30)
            + sites["north"].to_numpy() / 100
        )
        data, truth = (
            pd.DataFrame(level + NOISE.rvs(level.shape, random_state=rng)),
            (level + NOISE.ppf(0.95)).T.ravel(),
        )
        fits = {
            "apart": dq.fit_panel(data, dq.Trend(1), quantiles=0.95),
            "hierarchy": dq.fit_hierarchy(data, quantiles=0.95),
            "spatial": dq.fit_spatial(data, sites, rank=6, quantiles=0.95),
        }
        errors.append({name: np.abs(fit.smoothed()["mean"] - truth).mean() for name, fit in fits.items()})
    errors = pd.DataFrame(errors).mean()
    print(pd.DataFrame({"mean absolute error": errors, "against fitting apart": errors / errors["apart"]}).round(2))
    out.mkdir(parents=True, exist_ok=True)
    fits["hierarchy"].plot().savefig(out / "pooled_thresholds.png", dpi=150)
    fits["spatial"].plot("map").savefig(out / "pooled_map.png", dpi=150)
    return errors


if __name__ == "__main__":
    main()
