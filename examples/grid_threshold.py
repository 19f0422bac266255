"""The 0.85 threshold over a grid, as atmospheric-river detection needs it, and the storms in each cell.

    python examples/grid_threshold.py [workers]

The field is simulated, with weather that lasts for days and a spread that follows the level. No sd is given.
With workers it runs on a local Dask cluster. Results go to Zarr chunk by chunk, and a second run resumes.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import dqlm_jax as dq


def simulated_transport(side, days):
    grid = xr.Dataset(
        coords={
            "time": pd.date_range("2010-01-01", periods=days),
            "lat": np.linspace(30, 50, side),
            "lon": np.linspace(-140, -120, side),
        }
    )
    level = (
        4.6
        + 0.3 * np.cos(2 * np.pi * grid["time"].dt.dayofyear / 365.25)
        + 0.5 * np.exp(-(((grid["lat"] - 0.6 * grid["lon"] - 118) / 5) ** 2))
    )
    weather = lfilter([0.7], [1, -0.7], np.random.default_rng(0).normal(size=level.shape), axis=0)
    return np.exp(level + 0.5 * weather).rename("ivt").assign_attrs(units="kg/m/s")


def main(side=12, days=3652, client=None, out=Path("out")):
    ivt = simulated_transport(side, days)
    model = dq.Trend(1) + dq.Seasonal(365.25, harmonics=2)
    result = dq.fit_panel(ivt.chunk(lat=4), model, quantiles=0.85, client=client, out=out / "threshold")
    threshold = result.smoothed()["mean"].sel(quantile=0.85)
    share = float((ivt > threshold).mean())
    print(result, f"{share:.1%} of the cells and days are over their threshold.", sep="\n")
    storms = result.events(min_duration=3)
    print(storms.nlargest(5, "total_excess").to_string(index=False))
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    threshold.isel(time=-1).rename("threshold").plot(ax=left)
    storms.groupby(["lat", "lon"])["peak_excess"].mean().to_xarray().rename("mean peak excess").plot(ax=right)
    for axes in (left, right):
        axes.locator_params(nbins=5)
    left.set_title("The threshold on the last day")
    right.set_title("Storms of three days or more")
    figure.savefig(out / "grid_threshold.png", dpi=150)
    return share


if __name__ == "__main__":
    if sys.argv[1:]:
        from distributed import Client

        with Client(n_workers=int(sys.argv[1]), threads_per_worker=1, host="127.0.0.1") as client:
            main(client=client)
    else:
        main()
