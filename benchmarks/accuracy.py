"""How far the fast methods are from the exact ones, on the Nile with a level of sd 40.

The filter is set against the particle filter, and EP and ISVB against a long Gibbs run. Errors of the mean are
root mean squares in posterior sds, and those of the sd are medians.
"""

import warnings

import numpy as np
import pandas as pd

import dqlm_jax as dq

LEVEL = dq.Trend(1, sd=40, prior_mean=1000, prior_cov=300**2)


def gaps(ours, exact):
    return np.sqrt(np.mean(((ours["mean"] - exact["mean"]) / exact["sd"]) ** 2)), np.median(ours["sd"] / exact["sd"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", dq.FitWarning)
    rows = []
    for p, scale in ((0.05, 12), (0.5, 45), (0.85, 27), (0.99, 3), (0.99, 25)):

        def fit(method, p=p, scale=scale, **options):
            return dq.fit(dq.datasets.nile(), LEVEL, quantiles=p, scale=scale, method=method, **options)

        gibbs, particle = fit("gibbs", draws=10_000, thin=8).smoothed(), fit("particle", particles=50_000).one_step()
        rows.append(
            (
                p,
                scale,
                *gaps(fit("filter").one_step(), particle),
                *(x for m in ("ep", "isvb") for x in gaps(fit(m).smoothed(), gibbs)),
            )
        )
    columns = [f"{method} {what}" for method in ("filter", "ep", "isvb") for what in ("mean", "sd ratio")]
    print(pd.DataFrame(rows, columns=["quantile", "scale", *columns]).round(3).to_string(index=False))
