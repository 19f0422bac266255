"""The two simulation studies of Gonçalves et al., section 4.1."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

import dqlm_jax as dq

QUANTILES = [0.1, 0.5, 0.9]


def trend_and_season(draws):
    """A normal DLM of 100 points, fitted by the sampler and by the Bayes linear filter."""
    angle = 2 * np.pi / 12
    F, G = [1, 0, 1, 0], block_diag([[1, 1], [0, 1]], [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    W = block_diag([[0.02, 0.01], [0.01, 0.01]], np.eye(2))
    data = dq.simulate(dq.Custom(F, G, variance=W), 100, likelihood="normal", scale=7)
    sampled = dq.Custom(F, G, variance=dist.InverseWishart(8.0, 0.1 * np.eye(4)), prior_cov=1e5)
    fits = {
        "gibbs": dq.fit(data["y"], sampled, quantiles=QUANTILES, draws=draws),
        "bayes_linear": dq.fit(
            data["y"], dq.Custom(F, G, discount=0.95, prior_cov=1e5), quantiles=QUANTILES, method="bayes_linear"
        ),
    }
    rows = []
    for method, fit in fits.items():
        for p, band in fit.smoothed().groupby("quantile"):
            truth = data["signal"].to_numpy() + 7 * stats.norm.ppf(p)
            rows.append((method, p, np.abs(band["mean"] - truth).mean(), np.mean(data["y"].to_numpy() < band["mean"])))
    return pd.DataFrame(rows, columns=["method", "quantile", "mean error", "share below"])


def gamma(draws, replicates):
    """Static gamma data of three skewnesses, fitted as they are and on the log scale."""
    rows, rng = [], np.random.default_rng(0)
    for shape, length, transform in ((s, n, t) for s in (1, 5, 50) for n in (100, 250) for t in (None, "log")):
        truth = stats.gamma(shape).ppf(QUANTILES)
        for _ in range(replicates):
            options = {"method": "gibbs", "chains": 1, "draws": draws, "transform": transform}
            band = (
                dq.fit(rng.gamma(shape, size=length), dq.Trend(1, discount=1), quantiles=QUANTILES, **options)
                .smoothed()
                .query("time == 0")
            )
            held = (band["lower"] < truth) & (truth < band["upper"])
            rows.append((shape, length, transform or "none", held.mean(), np.abs(band["mean"] / truth - 1).mean()))
    table = pd.DataFrame(rows, columns=["shape", "length", "transform", "held", "relative error"])
    return table.pivot_table(index=["shape", "length"], columns="transform")


def main(draws=2000, replicates=20):
    tables = trend_and_season(draws), gamma(draws // 2, replicates)
    print(*(table.round(3) for table in tables), sep="\n\n")
    return tables


if __name__ == "__main__":
    main()
