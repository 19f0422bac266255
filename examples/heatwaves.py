"""Heatwaves as Hobday et al. (2016) define them: five days or more over the 0.9 quantile of a baseline.

    python examples/heatwaves.py                          # Seattle's air temperature, against 2012 to 2014
    python examples/heatwaves.py sst.csv 1982 2011        # any file of daily values, and its baseline's years

A baseline is fixed, so as the climate warms more and more days pass it. A moving threshold asks instead what is unusual
for the era. The last year is added by `update`, as new data would be, so neither threshold has seen it.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import dqlm_jax as dq

HOBDAY = {"min_duration": 5, "max_gap": 2}


def main(path=None, first=2012, last=2014, out=Path("out")):
    y = dq.datasets.seattle()["temp_max"] if path is None else dq.read_table(path).select_dtypes("number").iloc[:, 0]
    past, new = y[:-365], y[-365:]
    fits = {
        "Against the baseline": dq.fit(past, quantiles=0.9, baseline=(first, last)).update(new),
        "Against the era": dq.fit(past, quantiles=0.9, target="threshold").update(new),
    }
    figure, found = plt.figure(figsize=(10, 7), layout="constrained"), {}
    for (name, fit), panel in zip(fits.items(), figure.subfigures(2), strict=True):
        found[name] = events = fit.events(**HOBDAY)
        alarms = events[events["end"] >= new.index[0]]
        print(f"{name}: {len(events)} heatwaves, of which {len(alarms)} in the last year. The strongest:")
        print(events.nlargest(5, "peak_excess").to_string(index=False), end="\n\n")
        fit.plot(window=(y.index[-3 * 365], y.index[-1]), figure=panel, **HOBDAY)
        panel.suptitle(name)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "heatwaves.png", dpi=150)
    return found


if __name__ == "__main__":
    main(*sys.argv[1:])
