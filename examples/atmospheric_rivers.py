"""The analysis of Barata et al., section 5: does the El Niño index move the 0.85 quantile of water-vapour transport?

python examples/atmospheric_rivers.py ivt.csv
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import dqlm_jax as dq

STATIC = {"discount": 1, "prior_mean": 0, "prior_cov": 100}
M0 = dq.Trend(2, **STATIC) + dq.Seasonal(365, harmonics=[1, 2, 4], **STATIC)
M1 = M0 + dq.Transfer("eli", decay=0.38, discount=0.97, prior_mean=0, prior_cov=10)
PAPER = {"quantiles": 0.85, "likelihood": "exal", "method": "isvb", "scale": 15}


def main(path, out=Path("out")):
    data = dq.read_table(path)
    fits = {name: dq.fit(data["ivt"], model, X=data, **PAPER) for name, model in (("M0", M0), ("M1", M1))}
    for name, fit in fits.items():
        first = fit.states().query("time == time.min() and state.str.startswith('trend')")
        print(name, fit.hyperparameters()[:2], first, fit.harmonics(), fit.criteria(), sep="\n", end="\n\n")
    print(f"An effect of the index lasts {fits['M1'].persistence(1e-3)['steps'].mean():.1f} days on average.")

    figure = plt.figure(figsize=(10, 9), layout="constrained")
    wet, dry, ahead = figure.subfigures(3)
    fits["M1"].plot(window=("1982-01-01", "1985-12-31"), figure=wet)
    fits["M1"].plot(window=("2012-01-01", "2015-12-31"), figure=dry)
    dq.fit(data["ivt"][:-60], M1, X=data, **PAPER).plot("forecast", steps=60, X=data, figure=ahead)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "atmospheric_rivers.png", dpi=150)
    return fits


if __name__ == "__main__":
    main(sys.argv[1])
