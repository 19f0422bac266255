"""Table 1 of Barata et al.: the DQLM and the exDQLM on three simulated series, beside a normal DLM."""

import numpy as np
import pandas as pd
from scipy import stats

import dqlm_jax as dq

QUANTILES = (0.05, 0.5, 0.85)
METHODS = {
    "DQLM": {"method": "gibbs"},
    "exDQLM, MCMC": {"likelihood": "exal", "method": "gibbs"},
    "exDQLM, ISVB": {"likelihood": "exal", "method": "isvb"},
}


def volatility(steps):
    """Each generator returns the series, its true quantile function, and the paper's model for a quantile."""
    log_variance = dq.Autoregressive(1, coefficients=[0.95], sd=0.5, prior_cov=0.25 / (1 - 0.95**2))
    sd = np.exp(dq.simulate(log_variance, steps)["signal"].to_numpy() / 2)
    discounts = dict(zip(QUANTILES, (0.92, 0.99, 0.87), strict=True))
    return (
        sd * np.random.default_rng(0).normal(size=steps),
        lambda p: sd * stats.norm.ppf(p),
        lambda p: dq.Trend(1, discount=discounts[p]),
    )


def exal_trend(steps):
    trend = dq.Trend(2, variance=[[0.01, 0.001], [0.001, 0.001]])
    data, errors = (
        dq.simulate(trend, steps, likelihood="exal", quantile=0.85, skewness=-2.5),
        dq.ExtendedAsymmetricLaplace(0, 1, -2.5, 0.85),
    )
    return (
        data["y"].to_numpy(),
        lambda p: data["signal"].to_numpy() + float(errors.icdf(p)),
        lambda p: dq.Trend(2, discount=0.93),
    )


def cauchy_season(steps):
    # The paper's trend variance is not positive semi-definite, so its covariance of 0.01 is halved.
    truth = dq.Trend(2, variance=[[0.05, 0.005], [0.005, 0.001]]) + dq.Seasonal(75, 1, variance=2)
    data, model = (
        dq.simulate(truth, steps, likelihood="student", df=1, scale=2),
        dq.Trend(2, discount=0.98) + dq.Seasonal(75, 1, discount=0.95),
    )
    return data["y"].to_numpy(), lambda p: data["signal"].to_numpy() + stats.cauchy.ppf(p, scale=2), lambda p: model


GENERATORS = (volatility, exal_trend, cauchy_season)


def main(steps=1000, draws=1500, quantiles=QUANTILES, methods=tuple(METHODS), generators=GENERATORS):
    rows = []
    for generator in generators:
        y, truth, model = generator(steps)
        for p in quantiles:
            for name, options in ({"DLM": {"likelihood": "normal"}} | {key: METHODS[key] for key in methods}).items():
                fit = dq.fit(y, model(p), quantiles=p, chains=2, draws=draws, **options)
                error = truth(p) - fit.smoothed()["mean"]
                row = {
                    "data": generator.__name__,
                    "quantile": p,
                    "model": name,
                    "MCL": np.mean(error * (p - (error < 0))),
                }
                row |= fit.summary().iloc[0].filter(["skewness", "scale", "coverage"]).to_dict()
                rows.append(row | (fit.criteria().iloc[0][["kl", "pplc"]].to_dict() if name in METHODS else {}))
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False))
    return table


if __name__ == "__main__":
    main()
