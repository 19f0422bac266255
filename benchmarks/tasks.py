"""Public forecasting tasks: the defaults beside statsforecast's AutoETS and published results.

    python benchmarks/tasks.py FOLDER [TASK ...] [--only dqlm | ets] [--holidays COUNTRY]

The folder has `tasks.csv` (task, horizon, windows, season, windows_combined), a long table `TASK.csv.gz` for each
(unique_id, ds, y and any regressors), and perhaps `published.csv` (task, auto_ets, tirex). The last `windows` times
`horizon` values of each series are held out. The task `caviar` scores value at risk one step ahead instead.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

DECILES = np.arange(1, 10) / 10
HEADLINE = 9
"""The first so many tasks make up the geometric mean."""
ETS_HISTORY = 2500
"""AutoETS is refitted for each window, on this many of the latest values."""
CAVIAR = {0.01: {"GM": 28.54, "IBM": 40.63, "SP500": 22.69}, 0.05: {"GM": 99.20, "IBM": 121.12, "SP500": 72.16}}
"""The summed check loss of the asymmetric slope model of Engle and Manganelli (2004) over the last 500 days."""


def read(folder, name):
    table = pd.read_csv(Path(folder) / f"{name}.csv.gz", dtype={"unique_id": str})
    return table.assign(ds=pd.to_datetime(table["ds"])) if table["ds"].dtype.kind == "O" else table


def series_of(table):
    return [rows.set_index("ds").drop(columns="unique_id") for _, rows in table.groupby("unique_id", sort=False)]


def ours(table, task, **options):
    """Deciles of shape (series, window, decile, step), and the share of series that warn."""
    import dqlm_jax as dq

    horizon, held = task.horizon, task.horizon * task.windows
    if task.windows == 1:
        past = table[table.groupby("unique_id").cumcount(ascending=False) >= held]
        panel = dq.fit_panel(past, quantiles=DECILES, horizon=horizon, progress=False, **options)
        assert panel.failures.empty, panel.failures
        warned = (panel.summary().groupby("unique_id")["warnings"].first() != "").mean()
        return panel.forecast()["mean"].to_numpy().reshape(-1, 1, len(DECILES), horizon), warned
    found, warned = [], []
    for rows in series_of(table):
        y, X = rows["y"], rows.drop(columns="y") if rows.shape[1] > 1 else None
        fit = dq.fit(y[:-held], X=None if X is None else X[:-held], quantiles=DECILES, progress=False, **options)
        warned.append(bool(fit.warnings))
        for first in range(len(y) - held, len(y), horizon):
            known = None if X is None else X[first : first + horizon]
            found.append(fit.forecast(horizon, known)["mean"].to_numpy())
            fit = fit.update(y[first : first + horizon], known)
    return np.reshape(found, (-1, task.windows, len(DECILES), horizon)), np.mean(warned)


def auto_ets(table, task):
    from statsforecast.models import AutoETS

    found, levels = [], [20, 40, 60, 80]
    names = [*(f"lo-{level}" for level in levels[::-1]), "mean", *(f"hi-{level}" for level in levels)]
    for rows in series_of(table):
        y = rows["y"].to_numpy(float)
        for first in range(len(y) - task.horizon * task.windows, len(y), task.horizon):
            forecast = AutoETS(task.season).forecast(y[:first][-ETS_HISTORY:], task.horizon, level=levels)
            found.append([forecast[name] for name in names])
    return np.reshape(found, (-1, task.windows, len(DECILES), task.horizon)), np.nan


def score(deciles, table, task):
    """A value that ties with an end of its interval may count either way, so a coverage is a range."""
    y = np.array([rows["y"].to_numpy()[-task.horizon * task.windows :] for rows in series_of(table)])
    y = y.reshape(len(y), task.windows, task.horizon)
    error = y[:, :, None] - deciles
    loss = 2 * np.maximum(DECILES[:, None] * error, (DECILES[:, None] - 1) * error).mean(2).sum((0, 2))
    size = np.abs(y).sum((0, 2))
    low, high = deciles[:, :, 0], deciles[:, :, -1]
    ends = [(y > low) & (y < high), (y >= low) & (y <= high)]
    nearest = lambda least, most: float(np.clip(0.8, least.mean(), most.mean()))  # noqa: E731
    thirds = zip(*(np.array_split(inside, 3, axis=-1) for inside in ends), strict=True)
    return {
        "wql": (loss / size).mean() if task.windows_combined == "averaged" else loss.sum() / size.sum(),
        "coverage": nearest(*ends),
        **{f"third_{k}": nearest(*pair) for k, pair in enumerate(thirds, start=1)},
        "ties": (ends[1] & ~ends[0]).mean(),
        "negative": int((deciles[(table.groupby("unique_id", sort=False)["y"].min() >= 0).to_numpy()] < 0).sum()),
    }


def study(folder, names=(), models=("dqlm", "ets"), **options):
    tasks, rows = pd.read_csv(Path(folder) / "tasks.csv"), []
    for task in tasks[tasks["task"].isin(names or tasks["task"])].itertuples():
        table = read(folder, task.task)
        for model in models:
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                deciles, warned = ours(table, task, **options) if model == "dqlm" else auto_ets(table, task)
            row = {"task": task.task, "model": model, **score(deciles, table, task), "warned": warned}
            rows.append(row | {"seconds": round(time.perf_counter() - start), "headline": task.Index < HEADLINE})
    found = pd.DataFrame(rows)
    if len(found) and (path := Path(folder) / "published.csv").exists():
        published = pd.read_csv(path, index_col="task").reindex(found["task"])
        found = found.assign(
            **{f"over_{name}": found["wql"] / published[name].to_numpy() for name in ("auto_ets", "tirex")}
        )
    return found


def value_at_risk(folder, held=500):
    import dqlm_jax as dq

    rows = []
    for name, own in read(folder, "caviar").groupby("unique_id"):
        y = own.set_index("ds")["y"]
        forecasts = dq.fit(y[:-held], quantiles=list(CAVIAR)).update(y[-held:]).one_step()
        for p, theirs in CAVIAR.items():
            error = y[-held:].to_numpy() - forecasts.loc[forecasts["quantile"] == p, "mean"].to_numpy()[-held:]
            rows.append((name, p, np.maximum(p * error, (p - 1) * error).sum(), theirs[name], (error < 0).mean()))
    return pd.DataFrame(rows, columns=["series", "quantile", "loss", "asymmetric_slope", "coverage"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--only", choices=["dqlm", "ets"])
    parser.add_argument("--holidays")
    given = parser.parse_args()
    models = [given.only] if given.only else ["dqlm", "ets"]
    if len(found := study(given.folder, given.tasks, models, holidays=given.holidays)):
        print(found.drop(columns="headline").to_string(index=False, float_format="{:.4g}".format))
        for model, rows in found[found["headline"]].groupby("model") if "over_tirex" in found else ():
            mean, held = np.exp(np.log(rows["over_tirex"]).mean()), rows["coverage"].mean()
            print(f"{model}, {len(rows)} headline tasks: {mean:.3f} of TiRex's WQL; 80% intervals hold {held:.3f}")
    wanted = "caviar" in given.tasks or (not given.tasks and (Path(given.folder) / "caviar.csv.gz").exists())
    if wanted and given.only != "ets":
        print((risk := value_at_risk(given.folder)).round(3).to_string(index=False))
        print(f"Summed loss {risk['loss'].sum():.2f}, against {risk['asymmetric_slope'].sum():.2f}")


if __name__ == "__main__":
    main()
