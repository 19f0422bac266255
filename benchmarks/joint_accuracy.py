"""Joint fits against simulated truth: thresholds in weather, forecasts, fields at unseen sites, and transitions.

python benchmarks/joint_accuracy.py [study ...] [--seeds N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import ndimage, signal, stats

import dqlm_jax as dq


def root_of(places, length):
    scaled = 3**0.5 * np.linalg.norm(places[:, None] - places[None], axis=2) / length
    return np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 1e-9 * np.eye(len(places)))


def persistent(shocks, memory):
    """Of variance 1, after a run-in of a fifth of the rows."""
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)[len(shocks) // 6 :]


def judged(table, truth):
    """`truth` has the shape (time, series)."""
    truth = truth.T.ravel()
    error = np.sqrt(np.mean((table["mean"] - truth) ** 2))
    return {"error": error, "held": np.mean((table["lower"] <= truth) & (truth <= table["upper"]))}


def thresholds(rng):
    """30 series of 1,000 days: a slow level, offsets, and weather with that memory and that share in common."""
    for memory, common in ((0, 0), (0, 0.5), (0.8, 0), (0.8, 0.5), (0.9, 0.9)):
        shocks = common**0.5 * rng.normal(size=(1200, 1)) + (1 - common) ** 0.5 * rng.normal(size=(1200, 30))
        centre = rng.normal(0, 0.01, (1000, 1)).cumsum(0) + rng.normal(size=30)
        y, truth = pd.DataFrame(centre + persistent(shocks, memory)), centre + stats.norm.ppf(0.9)
        fit = dq.fit_hierarchy(y, dq.Trend(1), quantiles=0.9)
        apart = judged(dq.fit_panel(y, dq.Trend(1), quantiles=0.9).smoothed(), truth)["error"]
        row = judged(fit.smoothed(), truth) | {"below": fit.summary()["coverage"].item(), "warns": len(fit.warnings)}
        yield f"memory {memory}, common {common}", row | {"apart": apart}


def forecasts(rng):
    """30 skewed series, fitted to 200 steps: the share under the 0.1 and 0.9 quantiles, 1 and 10 steps ahead."""
    for name, shared, own in (("still", 0.02, 0), ("shared walk", 1, 0), ("own walks", 0.2, 0.5)):
        y = rng.normal(0, shared, (400, 1)).cumsum(0) + rng.normal(0, own, (400, 30)).cumsum(0) + rng.normal(size=30)
        y = pd.DataFrame(y + rng.gumbel(size=y.shape))
        model = dq.Trend(1) if own else None
        scores = dq.backtest(y, joint=True, own=model, quantiles=[0.1, 0.9], horizon=[1, 10]).scores
        apart = dq.backtest(y, quantiles=[0.1, 0.9], horizon=[1, 10]).scores.query("model == 'dqlm'")
        scores = scores.query("model == 'dqlm'")
        row = {f"{x.quantile} at {x.horizon}": x.coverage for x in scores.itertuples()}
        yield name, row | {"loss over apart": scores["check_loss"].sum() / apart["check_loss"].sum()}


def fields(rng):
    """60 sites and 30 unseen ones over 150 steps. The level and a slope both vary over space and walk in time."""
    for length, options in ((15, {"likelihood": "normal"}), (40, {"likelihood": "normal"}), (25, {"quantiles": 0.9})):
        places, x = rng.uniform(0, 100, (90, 2)), rng.normal(size=(150, 90))
        root = root_of(places, length)

        def walk(first, step, root=root):
            return (first * rng.normal(size=90) + rng.normal(0, step, (150, 90)).cumsum(0)) @ root.T

        slope = 1 + walk(0.5, 0.03)
        centre = rng.normal(0, 0.1, (150, 1)).cumsum(0) + walk(1, 0.1) + slope * x
        y, moving = pd.DataFrame(centre + rng.normal(0, 0.5, x.shape)), dq.Trend(1) + dq.Regression("x")
        fit = dq.fit_spatial(y.iloc[:, :60], places[:60], moving, field=moving, X={"x": x[:, :60]}, **options)
        truth = centre + 0.5 * stats.norm.ppf(options.get("quantiles", 0.5))
        seen, unseen = (fit.coefficients(at).query("coefficient == 'regression.x'") for at in (None, places[60:]))
        row = {
            "length": fit.length_scale,
            "held": judged(fit.smoothed(), truth[:, :60])["held"],
            "unseen held": judged(fit.predict(places[60:], X={"x": x[:, 60:]}), truth[:, 60:])["held"],
            "slope error": judged(seen, slope[:, :60])["error"] / slope[:, :60].std(),
            "slope held": judged(seen, slope[:, :60])["held"],
            "unseen slope held": judged(unseen, slope[:, 60:])["held"],
            "warns": len(fit.warnings),
        }
        yield f"length {length}, {fit.likelihood}", row


def transitions(rng):
    """A field of length 30 that keeps 0.9 of itself and moves 6 east and 3 south a step; 80 sites, 150 steps."""
    k = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(128, 3)] * 2))
    shape = (3 / 30**2 + k**2) ** -1.25
    places, field, rows = rng.uniform(0, 100, (110, 2)), np.zeros(k.shape), []
    for _ in range(190):
        shock = np.fft.ifft2(np.fft.fft2(rng.normal(size=k.shape)) * shape).real / np.sqrt(np.mean(shape**2))
        field = 0.9 * np.roll(field, (2, -1), (0, 1)) + 0.5 * shock
        rows.append(ndimage.map_coordinates(field, places.T / 3, mode="grid-wrap"))
    truth = np.array(rows[40:])
    y = pd.DataFrame(truth + rng.normal(0, 0.5, truth.shape)).iloc[:, :80]
    moving, still = (dq.fit_spatial(y, places[:80], transition=each, likelihood="normal") for each in (True, None))
    found = moving.hyperparameters().set_index("parameter")["mean"].filter(regex="transition|length")
    errors = [judged(fit.one_step(), truth[:, :80])["error"] for fit in (moving, still)]
    held = judged(moving.predict(places[80:]), truth[:, 80:])["held"]
    yield (
        "drift",
        {key.split(".")[1]: x for key, x in found.items()}
        | {"unseen held": held, "error over still": errors[0] / errors[1]},
    )


STUDIES = {study.__name__: study for study in (thresholds, forecasts, fields, transitions)}


def results(name, seeds):
    rows = [(case, row) for seed in range(seeds) for case, row in STUDIES[name](np.random.default_rng(seed))]
    return pd.DataFrame([row for _, row in rows], [case for case, _ in rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dq.FitWarning)
    for name in given.studies or STUDIES:
        table = results(name, given.seeds).groupby(level=0, sort=False)
        print(
            STUDIES[name].__doc__,
            table.mean().round(3).to_string(),
            "Their sds",
            table.std().round(3).to_string(),
            sep="\n",
        )


if __name__ == "__main__":
    main()
