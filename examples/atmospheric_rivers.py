"""Atmospheric rivers: days when water-vapour transport is over its 0.85 quantile for the season (Barata et al.).

python examples/atmospheric_rivers.py ivt.csv

First the threshold with nothing given, and the storms that pass it. Then the paper's analysis, section 5, of whether
the El Niño index moves the threshold. Its settings are kept as published, and it warns that they miss their share.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import dqlm_jax as dq

STATIC = {"discount": 1, "prior_mean": 0, "prior_cov": 100}
M0 = dq.Trend(2, **STATIC) + dq.Seasonal(365, harmonics=[1, 2, 4], **STATIC)
M1 = M0 + dq.Transfer("eli", decay=0.38, discount=0.97, prior_mean=0, prior_cov=10)
PAPER = {"quantiles": 0.85, "likelihood": "exal", "method": "isvb", "scale": 15}
WET, DRY = ("1982-01-01", "1985-12-31"), ("2012-01-01", "2015-12-31")


def main(path, out=Path("out")):
    data = dq.read_table(path)
    threshold = dq.fit(data["ivt"], quantiles=0.85, target="threshold")
    storms = threshold.events(min_duration=2)
    print(threshold, f"{len(storms)} storms of two steps or more. The largest:", sep="\n")
    print(storms.nlargest(5, "total_excess").to_string(index=False), end="\n\n")
    with_index = dq.fit(data["ivt"], X=data[["eli"]], quantiles=0.85, target="threshold")
    effect = with_index.states().query("state == 'regression.eli'").iloc[-1]
    print(f"A unit of the index moves it by {effect['mean']:.2f} ({effect['lower']:.2f} to {effect['upper']:.2f}).\n")

    fits = {name: dq.fit(data["ivt"], model, X=data, **PAPER) for name, model in (("M0", M0), ("M1", M1))}
    for name, fit in fits.items():
        first = fit.states().query("time == time.min() and state.str.startswith('trend')")
        tables = fit.hyperparameters()[:2], first, fit.harmonics(), fit.criteria()
        print(name, *(table.to_string(index=False) for table in tables), sep="\n", end="\n\n")
    print(f"An effect of the index lasts {fits['M1'].persistence(1e-3)['steps'].mean():.1f} days on average.")

    figure = plt.figure(figsize=(14, 7), layout="constrained")
    rows = {"Automatic threshold": threshold, "The paper's M1": fits["M1"]}
    for (name, fit), panels in zip(rows.items(), figure.subfigures(2, 2), strict=True):
        for panel, window in zip(panels, (WET, DRY), strict=True):
            fit.plot(window=window, figure=panel, min_duration=2)
            panel.suptitle(name)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "atmospheric_rivers.png", dpi=150)
    return fits | {"threshold": threshold}


if __name__ == "__main__":
    main(sys.argv[1])
