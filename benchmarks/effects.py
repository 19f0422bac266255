"""Holidays and regressors: whether each effect is recovered, what idle columns cost, and load beside boosting.

    python benchmarks/effects.py recovery [REPLICATES]
    python benchmarks/effects.py likelihoods [REPLICATES]
    python benchmarks/effects.py noise [REPLICATES]
    python benchmarks/effects.py load FOLDER

The folder has `uk_load.csv.gz` (unique_id, ds, y, temperature, holiday).
"""

import sys
import warnings

import holidays
import numpy as np
import pandas as pd
from tasks import DECILES, read

import dqlm_jax as dq

LOCKDOWN = dq.Intervention("2020-03-23", until="2020-05", name="lockdown")
PROMOTIONS = {"none": 0.0, "small": 1.0, "big": 3.0}
FITS = {
    "forecast": {},
    "threshold": {"target": "threshold"},
    "written, normal": {
        "model": dq.Trend(1) + dq.Seasonal("week") + dq.Spline("heat") + dq.Regression(["promotion", "price"]),
        "likelihood": "normal",
    },
}
LINKED = {
    "poisson, about 30": ({"likelihood": "poisson"}, lambda rng, x: rng.poisson(20 * x)),
    "poisson, about 1": ({"likelihood": "poisson"}, lambda rng, x: rng.poisson(0.6 * x)),
    "negative_binomial": ({"likelihood": "negative_binomial"}, lambda rng, x: rng.poisson(rng.gamma(10, 2 * x))),
    "binomial": ({"likelihood": "binomial", "trials": 20}, lambda rng, x: rng.binomial(20, x / (2 + x))),
    "gamma": ({"likelihood": "gamma"}, lambda rng, x: rng.gamma(10, x)),
    "pareto": ({"likelihood": "pareto", "minimum": 1}, lambda rng, x: 1 + rng.pareto(3 * x)),
    "beta": ({"likelihood": "beta"}, lambda rng, x: rng.beta(x, 1)),
}
"""The options of each link likelihood, and its draws from the exponential of the effects."""
ON_A_LINK = 0.1
"""The shop's effects are multiplied by this, so that a holiday takes off a third."""
LOAD_TRAINED_TO = "2014"


def curve(heat):
    return 3 * np.logaddexp(0, (12 - heat) / 3) + np.logaddexp(0, (heat - 22) / 2)


def weather(rng, count, persistence):
    x = rng.normal(size=count)
    for t in range(1, count):
        x[t] = persistence * x[t - 1] + np.sqrt(1 - persistence**2) * x[t]
    return x


def shop(seed, days=1461, persistence=0.5):
    """Daily sales, their regressors, the true median, and the true effects as `fit.effects()` names them."""
    rng, time = np.random.default_rng(seed), pd.date_range("2018-01-01", periods=days)
    X = pd.DataFrame(
        {
            "heat": 14 - 9 * np.cos(2 * np.pi * time.day_of_year / 365) + 4 * weather(rng, days, 0.7),
            "promotion": rng.choice(list(PROMOTIONS), days, p=[0.7, 0.2, 0.1]),
            "price": weather(rng, days, 0.9),
        },
        time,
    )
    names = pd.Series(holidays.US(years=range(2017, time.year[-1] + 2), language="en_US")).rename(index=pd.Timestamp)
    names = names.str.removesuffix(" (observed)").reindex(time)
    own = {name: -4 + rng.standard_t(4) for name in sorted(names.dropna().unique())}
    median = 50 + 2.0 * (time.day_of_week >= 5) + curve(X["heat"]) + X["promotion"].map(PROMOTIONS) - 0.8 * X["price"]
    median += names.map(own).fillna(0) - 10 * ((time >= "2020-03-23") & (time < "2020-06-01"))
    truth = own | {"small": 1.0, "big": 3.0, "price": -0.8, "2020-03-23 to 2020-05": -10.0}
    return (median + weather(rng, days, persistence)).rename("sales"), X, median, truth


def held(fit, truth, unit=1.0):
    """For each kind of effect, whether each 95% band of the median holds it. A curve is taken about its own mean."""
    table = fit.effects()
    table = table[table["quantile"] == 0.5] if "quantile" in table else table
    table = table.assign(**{name: table[name] / unit for name in ("mean", "lower", "upper")})
    true, along = table["effect"].map(truth), table["component"] == "heat"
    true[along] = (own := curve(table["value"][along])) - (own - table["mean"][along]).mean()
    inside = (table["lower"] <= true) & (true <= table["upper"])
    return inside[true.notna()].groupby(table["component"]).mean()


def recovery(replicates=20):
    rows = {}
    for name, options in FITS.items():
        each = []
        for seed in range(int(replicates)):
            # A written model without memory takes the errors to be independent.
            y, X, _, truth = shop(seed, persistence=0.0 if "model" in options else 0.5)
            each.append(held(dq.fit(y, X=X, holidays="US", interventions=[LOCKDOWN], **options), truth))
        rows[name] = pd.DataFrame(each).mean()
    return pd.DataFrame(rows).T


def likelihoods(replicates=20, names=LINKED):
    """The same for the automatic model under each link likelihood."""
    rows = {}
    for name in names:
        (options, draw), each = LINKED[name], []
        for seed in range(int(replicates)):
            _, X, median, truth = shop(seed)
            y = pd.Series(draw(np.random.default_rng([seed, 2]), np.exp(ON_A_LINK * (median - 50))), X.index)
            each.append(held(dq.fit(y, X=X, holidays="US", interventions=[LOCKDOWN], **options), truth, ON_A_LINK))
        rows[name] = pd.DataFrame(each).mean()
    return pd.DataFrame(rows).T


def check_loss(y, quantiles, levels):
    error = np.asarray(y) - quantiles
    return np.maximum(levels[:, None] * error, (levels[:, None] - 1) * error).mean()


def _later_loss(y, X, trained, target):
    fit = dq.fit(y[:trained], X=X[:trained], target=target)
    table = fit.update(y[trained:], X[trained:]).one_step()
    return check_loss(y[trained:], table["mean"].to_numpy().reshape(3, -1)[:, trained:], np.array(fit.quantiles))


def noise(replicates=20, lengths=(100, 300, 1000), later=200):
    """The rise of the later one-step check loss, in percent, with ten idle columns: five white and five persistent."""
    rows = []
    for target in ("forecast", "threshold"):
        for trained in lengths:
            losses = []
            for seed in range(int(replicates)):
                y, X, median, _ = shop(seed, trained + later)
                y, rng = y - median + 50 + curve(X["heat"]) - 0.8 * X["price"], np.random.default_rng([seed, 1])
                idle = {f"idle_{k}": weather(rng, len(y), 0.9 * (k % 2)) for k in range(10)}
                own = X[["heat", "price"]]
                losses.append([_later_loss(y, each, trained, target) for each in (own, own.assign(**idle))])
            rises = 100 * (np.divide(*np.transpose(losses)[::-1]) - 1)
            rows.append((target, trained, rises.mean(), rises.std() / np.sqrt(len(rises)), rises.max()))
    return pd.DataFrame(rows, columns=["target", "days", "rise", "standard_error", "worst"])


def load(folder):
    """The nine deciles a day ahead. Boosting also gets the calendar, and the load one and seven days before."""
    from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor

    table = read(folder, "uk_load").set_index("ds")
    y, X, trained, found = table["y"], table[["temperature", "holiday"]], len(table[:LOAD_TRAINED_TO]), {}
    for name, options in {"dqlm": {}, 'dqlm, holidays="GB-ENG"': {"holidays": "GB-ENG"}}.items():
        fit = dq.fit(y[:trained], X=X[:trained], quantiles=DECILES, **options).update(y[trained:], X[trained:])
        found[name] = fit.one_step()["mean"].to_numpy().reshape(len(DECILES), -1)[:, trained:]
    calendar = {name: getattr(y.index, name) for name in ("day_of_week", "day_of_year", "month", "year")}
    Z = X.assign(holiday=X["holiday"] == "yes", day_before=y.shift(1), week_before=y.shift(7), **calendar).astype(float)
    peers = {
        "histogram boosting, defaults": lambda p: HistGradientBoostingRegressor(loss="quantile", quantile=p),
        "boosting, 400 trees of depth 4": lambda p: GradientBoostingRegressor(
            loss="quantile", alpha=p, n_estimators=400, max_depth=4, learning_rate=0.05, random_state=0
        ),
    }
    for name, peer in peers.items():
        found[name] = np.sort([peer(p).fit(Z[7:trained], y[7:trained]).predict(Z[trained:]) for p in DECILES], axis=0)
    later = y.to_numpy()[trained:]
    rows = {
        name: (check_loss(later, q, DECILES), np.mean((q[0] <= later) & (later <= q[-1]))) for name, q in found.items()
    }
    return pd.DataFrame(rows, ["check_loss", "coverage"]).T


if __name__ == "__main__":
    studies = {"recovery": recovery, "likelihoods": likelihoods, "noise": noise, "load": load}
    if not sys.argv[1:] or sys.argv[1] not in studies:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", dq.FitWarning)
    print(studies[sys.argv[1]](*sys.argv[2:]).round(3).to_string())
