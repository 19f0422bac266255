"""Rolling-origin evaluation of a series or a panel, beside simple baselines."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dqlm_jax.base.errors import InputError, warn, whole
from dqlm_jax.base.progress import progress_bar
from dqlm_jax.data.calendar import show
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.long import Key
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.choosing import read_options
from dqlm_jax.evaluation import scores
from dqlm_jax.evaluation.trials import Scheme, Trial
from dqlm_jax.fitting.front import solve, with_options_of_fit
from dqlm_jax.fitting.prepare import read_series
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.sums import Model
from dqlm_jax.panel.sources import Member, named_regressors, open_source, with_names
from dqlm_jax.panel.work import solved_each
from dqlm_jax.problem.options import DEFAULT_QUANTILES, Options
from dqlm_jax.result.comparable import Comparable
from dqlm_jax.result.display import Card, Displayed
from dqlm_jax.result.distribution import QuantileDistribution
from dqlm_jax.result.fit import Fit
from dqlm_jax.result.solution import Solution
from dqlm_jax.result.summary import share_below

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.joint.problem import Brief
    from dqlm_jax.joint.related import Related
    from dqlm_jax.joint.result import JointFit
    from dqlm_jax.plots.style import Canvas

_RELATIONS = ("own", "groups", "group_model", "coordinates", "field", "rank", "length_scale", "transition")
"""The keywords that only a joint fit has."""
_TOGETHER = 128
"""Series that are fitted in one batch."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Displayed):
    """What `dq.backtest` found.

    Examples:
        >>> test = dq.backtest(dq.datasets.nile(), quantiles=[0.1, 0.9], windows=(10,))
        >>> list(test.forecasts)
        ['time', 'model', 'quantile', 'forecast', 'y']
    """

    forecasts: pd.DataFrame
    """Columns `time, model, quantile, forecast, y`. The fitted model is named "dqlm". Several horizons add a column
    `horizon`, and a panel has that and the series' name."""
    scores: pd.DataFrame
    """One row a model and quantile, and horizon if there are several: `check_loss`, `coverage`, the p-values `kupiec`,
    `christoffersen` and `dynamic_quantile`, the share of `ties` with the forecast, and with several quantiles the
    model's `crps`. A panel's are pooled over its series, with the weighted quantile loss `wql` and no p-values."""
    fit: Fit | JointFit
    """The last fit on training data."""
    horizon: int
    """The longest."""
    failures: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each series of a panel that could not be scored, with the cause."""

    @property
    def _is_panel(self) -> bool:
        return "wql" in self.scores

    def _card(self) -> Card:
        shown, count = self.scores, self.forecasts["time"].nunique()
        about = f"{count:,} forecasts"
        if self._is_panel:
            about = f"{len(self.forecasts.loc[:, :'time'].iloc[:, :-1].drop_duplicates()):,} series"
        reach = f"at horizon {self.horizon}"
        if "horizon" in shown and shown["horizon"].nunique() > 1:
            means = shown.columns.intersection(["check_loss", "wql", "coverage", "ties", "crps"])
            shown = shown.groupby(["model", "quantile"], sort=False, as_index=False)[list(means)].mean()
            each = self.scores["horizon"].unique()
            reach = f"averaged over {len(each)} horizons from {each.min()} to {self.horizon}"
        return Card([f"Backtest of {about} {reach}"], shown, rows=40)

    def plot(self, figure: Canvas | None = None) -> Canvas | Figure:
        """The forecasts and the loss saved against each baseline; or the loss and the coverage by horizon.

        Args:
            figure: A Matplotlib figure or subfigure to draw in. By default a new figure.
        """
        from dqlm_jax.plots.backtest import by_horizon, draw

        if "horizon" in self.scores:
            return by_horizon(self.scores, figure)
        return draw(self.forecasts, str(self.fit.y.name), figure)


def _tested(rows: pd.DataFrame, every: int) -> list[dict[str, object]]:
    """Of one model at one horizon."""
    quantiles, (name, horizon) = rows["quantile"].unique(), rows[["model", "horizon"]].iloc[0]
    grid = rows["forecast"].to_numpy().reshape(len(quantiles), -1)
    y, found = rows["y"].to_numpy()[: grid.shape[1]], list[dict[str, object]]()
    # Errors less than a horizon apart overlap, so the tests take them that far apart.
    spaced = slice(None, None, -(-horizon // every))
    for p, forecast in zip(quantiles, grid, strict=True):
        hits = scores.Hits.of(y, forecast)
        found.append(
            {
                "model": name,
                "horizon": horizon,
                "quantile": p,
                "check_loss": check_loss(y - forecast, p).mean(),
                "coverage": hits.coverage(p),
                "kupiec": scores.kupiec(hits.take(spaced), p),
                "christoffersen": scores.christoffersen(hits.take(spaced), p),
                "dynamic_quantile": scores.dynamic_quantile(hits.take(spaced), forecast[spaced], p),
                "ties": hits.tied.mean(),
            }
        )
    if len(quantiles) > 1:
        crps = QuantileDistribution(pd.RangeIndex(len(y)), quantiles, np.sort(grid, axis=0)).crps(y).mean()
        found = [row | {"crps": crps} for row in found]
    return found


def _pooled(forecasts: pd.DataFrame) -> pd.DataFrame:
    found = []
    for (name, horizon, p), rows in forecasts.groupby(["model", "horizon", "quantile"], sort=False):
        y, forecast = rows["y"].to_numpy(), rows["forecast"].to_numpy()
        loss = check_loss(y - forecast, p).mean()
        found.append((name, horizon, p, loss, 2 * loss / (np.abs(y).mean() or np.nan), *share_below(y, forecast, p)))
    return pd.DataFrame(found, columns=["model", "horizon", "quantile", "check_loss", "wql", "coverage", "ties"])


def _of_series(trial: Trial, several: bool) -> Backtest:
    shows = trial.options.progress if trial.scheme.refit else False
    with progress_bar("Backtesting", len(trial.folds), shows) as tick:
        for fold in range(len(trial.folds)):
            trial.add(fold, solution := solve([trial.jobs(fold)])[0].checked())
            tick(1)
    if (flat := trial.flat_until()) is not None:
        warn(
            f"The training data are constant up to {show(trial.series.time[flat - 1])}, so fits to them know nothing "
            "of the spread. They are scored all the same; a later start avoids them."
        )
    forecasts = trial.table()
    groups = forecasts.groupby(["model", "horizon"], sort=False)
    table = pd.DataFrame([row for _, rows in groups for row in _tested(rows, trial.scheme.every)])
    solution.announce()
    forecasts, table = (each.drop(columns=[] if several else ["horizon"]) for each in (forecasts, table))
    return Backtest(forecasts, table, Fit(solution), max(trial.scheme.horizons))


class _Panel:
    """Gathers the series' forecasts. What goes wrong with one is recorded, and the others go on."""

    def __init__(self, scheme: Scheme, X: object, options: Options) -> None:
        self.scheme, self.X, self.options = scheme, X, replace(options, progress=False)
        self.tables: dict[Hashable, pd.DataFrame] = {}
        self.failures: dict[Hashable, str] = {}
        self.last: Solution | None = None

    def _trial(self, member: Member) -> Trial:
        X = self.X if member.X is None else member.X
        return Trial.of(self.scheme, *read_series(member.y, self.scheme.model, X, self.options))

    def add(self, members: Iterable[Member]) -> None:
        trials = {}
        for member in members:
            try:
                trials[member.name] = self._trial(member)
            except InputError as error:
                self.failures[member.name] = str(error)
        for fold in range(max((len(trial.folds) for trial in trials.values()), default=0)):
            due = [name for name, trial in trials.items() if fold < len(trial.folds) and name not in self.failures]
            for name, solution in zip(
                due, solved_each([partial(trials[name].jobs, fold) for name in due]), strict=True
            ):
                try:
                    if isinstance(solution, Exception):
                        raise solution
                    trials[name].add(fold, solution.checked())
                    self.last = solution
                except InputError as error:
                    self.failures[name] = str(error)
        self.tables |= {name: trial.table() for name, trial in trials.items() if name not in self.failures}

    def result(self, key: Key, order: Iterable[Hashable]) -> Backtest:
        failures = with_names(pd.DataFrame({"error": list(self.failures.values())}), key, list(self.failures))
        if self.last is None or not self.tables:
            raise InputError(f"No series could be scored. {next(iter(self.failures.values()), 'The panel has none.')}")
        if len(failures):
            warn(f"{len(failures):,} series failed; see `failures`. The first: {failures['error'].iloc[0]}")
        names = [name for name in order if name in self.tables]
        forecasts = pd.concat([self.tables[name] for name in names], ignore_index=True)
        forecasts = with_names(forecasts, key, names, [len(self.tables[name]) for name in names])
        return Backtest(forecasts, _pooled(forecasts), Fit(self.last), max(self.scheme.horizons), failures)


def _is_panel(y: object) -> bool:
    if not isinstance(y, pd.DataFrame):
        return False
    return (
        "unique_id" in [*y.columns, *y.index.names]
        or y.select_dtypes("number").drop(columns="ds", errors="ignore").shape[1] > 1
    )


def _of_joint(scheme: Scheme, brief: Brief, related: Related) -> Backtest:
    from dqlm_jax.evaluation.joint_trials import joint_forecasts
    from dqlm_jax.joint.result import JointFit

    brief = brief._replace(quantiles=brief.quantiles or scheme.quantiles)
    forecasts, solution = joint_forecasts(
        scheme._replace(quantiles=brief.quantiles, autoregression=False), brief, related
    )
    for reason in (fit := JointFit(solution)).warnings:
        warn(reason)
    return Backtest(forecasts, _pooled(forecasts), fit, max(scheme.horizons))


def _asked_jointly(
    y: object, scheme: Scheme, X: object, columns: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Brief, Related]:
    from dqlm_jax.joint.asking import Request, asked
    from dqlm_jax.joint.result import JointFit, joint_solution

    if not isinstance(y, Comparable):
        request = Request(**{name: options.pop(name) for name in _RELATIONS if name in options})
        target = read_options(options).aimed(None).target
        return asked(y, scheme.model, request, scheme.quantiles, X, columns, options | {"target": target})
    if not isinstance(y, JointFit):
        raise InputError("backtest takes the series and the model, as dq.fit does; or a joint fit.")
    if options or any(each is not None for each in (scheme.model, X, *columns)):
        raise InputError("A joint fit is backtested as it was asked for. To change that, pass its data and joint=True.")
    problem = joint_solution(y).problem
    return problem.brief, problem.related


@with_options_of_fit
def backtest(
    y: object,
    model: Model | Component | None = None,
    *,
    quantiles: ArrayLike | None = DEFAULT_QUANTILES,
    X: object = None,
    horizon: int | Sequence[int] = 1,
    start: object = 0.5,
    refit: int | None = None,
    windows: tuple[int, ...] = (30, 250),
    every: int = 1,
    id_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    value_column: str | None = None,
    regressors: str | Sequence[str] | None = None,
    joint: bool = False,
    **options: object,
) -> Backtest:
    """Fit on the first part of `y`, then forecast `horizon` steps ahead from every later origin.

    Args:
        y: A series; or a long or a wide table of them, as for `dq.fit_panel`; or a `JointFit`, whose data, model and
            options are taken.
        model: As for `dq.fit`, but it is tuned as a forecast unless `target` says otherwise.
        quantiles: As for `dq.fit`.
        X: Regressors, which are taken as known at the time of the forecast.
        horizon: One, or several such as `range(1, 13)`. A written model is tuned for the shortest.
        start: Where the forecasts begin: a share of the series, a time, which need not be on its calendar, or a
            number of rows. A negative number counts from the end.
        refit: Choose and tune the model again after this many steps. By default the fit is only updated.
        windows: Lengths of the rolling quantiles to compare with. One series has a quantile autoregression too.
        every: The steps between origins.
        id_column: As for `dq.fit_panel`.
        time_column: As for `dq.fit_panel`.
        value_column: As for `dq.fit_panel`.
        regressors: As for `dq.fit_panel`.
        joint: Fit the series of a table together, as `dq.fit_hierarchy` does, or with `coordinates`, `dq.fit_spatial`.
            Any of their keywords, such as `own` or `groups`, implies it.
        **options: As for `dq.fit`.

    Examples:
        >>> test = dq.backtest(dq.datasets.seattle()["temp_max"], quantiles=0.9)
        >>> test.scores[["model", "check_loss", "coverage"]].round(2)
                             model  check_loss  coverage
        0                     dqlm        0.44      0.90
        1  quantile_autoregression        0.44      0.88
        2               rolling_30        0.72      0.86
        3              rolling_250        1.72      0.81
    """
    asked, y = np.asarray(horizon, object), adopted(y)
    joint = joint or isinstance(y, Comparable) or bool(set(options) & set(_RELATIONS))
    several, horizons = asked.ndim > 0, tuple(sorted({whole("horizon", h) for h in asked.ravel()}))
    if not horizons:
        raise InputError("horizon is a number of steps, or several such as range(1, 13); got none.")
    settings = read_options({} if joint else options).aimed(None, horizons[0])
    panel = id_column is not None or _is_panel(y)
    scheme = Scheme(
        model,
        settings.quantiles(DEFAULT_QUANTILES if quantiles is None else quantiles),
        horizons,
        start,
        None if refit is None else whole("refit", refit),
        whole("every", every),
        tuple(whole("A window", window) for window in windows),
        not panel,
    )
    if joint and regressors:
        raise InputError("A joint fit's regressors are those that its models name, as in Regression('price').")
    if joint:
        return _of_joint(scheme, *_asked_jointly(y, scheme, X, (id_column, time_column, value_column), options))
    if not panel and regressors:
        raise InputError("regressors names the columns of a long table. For one series, pass them as X.")
    if not panel:
        return _of_series(Trial.of(scheme, *read_series(y, model, X, settings)), several)
    inputs = [*settings.needs(None if model is None else as_model(model)), *named_regressors(regressors, y, model, X)]
    source = open_source(
        y,
        id_column,
        time_column,
        value_column,
        inputs,
        None,
        lambda _: _TOGETHER,
        repeats=settings.resampling is not None,
    )
    if model is None and X is None and regressors is None:
        source.tell_unused()
    found = _Panel(scheme, X, settings)
    with closing(source), progress_bar(f"Backtesting {source.count:,} series", source.count, settings.progress) as tick:
        for chunk in source.chunks:
            found.add(members := list(chunk().members()))
            tick(len(members))
    return found.result(source.key, found.tables if source.order is None else source.order)
