"""The commands and their flags. Each builds a job in the form of a config file, and hands it on."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dqlm_jax import __version__
from dqlm_jax.base.collector import importing
from dqlm_jax.base.spelling import speaking
from dqlm_jax.cli import painter
from dqlm_jax.cli.shared_flags import READING, RELATIONS, STEPS, taking

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)

Text = str | None
File = Annotated[Path, Argument(help="CSV, TSV, Excel, Parquet, NetCDF or Zarr.")]
Saved = Annotated[Path, Argument(help="A saved fit, or the folder that holds fit.nc.")]
Out = Annotated[Path, Option(help="The folder to write to.")]
Column = Annotated[Text, Option(help="The column to fit. Not needed if there is only one.")]
Time = Annotated[Text, Option(help="The column of times, or several such as year,month; or none. Found if left out.")]
Id = Annotated[Text, Option("--id", help="The column that names the series in a long table, or several, as shop,item.")]
Quantiles = Annotated[Text, Option(help="Such as 0.1,0.5,0.9, the default.")]
Horizon = Annotated[int, Option(help="Steps to forecast.")]
Future = Annotated[Path | None, Option(help="A table of the regressors' future values.")]
Model = Annotated[Text, Option(help='Such as "Trend(2) + Seasonal(12)". Chosen from the data if left out.')]
Likelihood = Annotated[Text, Option(help="al, exal, normal, student, poisson, binomial, ...")]
Method = Annotated[Text, Option(help="bank, ep, filter, isvb, gibbs, nuts, bayes_linear, particle or multiprocess.")]
Transform = Annotated[Text, Option(help="log, boxcox or a power.")]
Target = Annotated[Text, Option(help="threshold or forecast. The default is threshold if there is a --model.")]
Timescale = Annotated[Text, Option(help='A threshold ignores faster changes. Steps, or such as "10 years".')]
Baseline = Annotated[Text, Option(help="Fit a static threshold on this period, such as 1982,2011.")]
Bounds = Annotated[Text, Option(help="The least and the greatest value, such as 0,100 or 0,none.")]
Holidays = Annotated[Text, Option(help="A country with any region, such as US or DE-BY, or a table of events.")]
Regressors = Annotated[Text, Option(help="The columns that the automatic model uses, such as price,promo; or none.")]
MinDuration = Annotated[int | None, Option(help="The fewest steps that make an event; 1 by default.")]
MaxGap = Annotated[int | None, Option(help="Events at most this many steps apart are joined; 0 by default.")]
Seed = Annotated[int | None, Option(help="For methods that draw random numbers.")]
Settings = Annotated[list[str] | None, Option("--set", help="Any other option of dq.fit, as in --set draws=2000.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dqlm {__version__}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Quantiles that move over time."""


# fmt: off
@app.command()
@taking(READING, STEPS)
def fit(
    file: File, out: Out, column: Column = None, time: Time = None, quantiles: Quantiles = None, horizon: Horizon = 0,
    future: Future = None, model: Model = None, likelihood: Likelihood = None, method: Method = None,
    transform: Transform = None, seed: Seed = None, settings: Settings = None,
    holidays: Holidays = None, regressors: Regressors = None,
    target: Target = None, timescale: Timescale = None, baseline: Baseline = None, bounds: Bounds = None,
    min_duration: MinDuration = None, max_gap: MaxGap = None, **shared: object,
) -> None:
    """Fit one series, and write tables, figures, a report and the saved fit."""
    painter.start()
    with importing():
        from dqlm_jax.cli import actions, config

    actions.fit(config.from_flags(locals()))


@app.command()
@taking(READING, STEPS)
def inspect(file: File, column: Column = None, time: Time = None, **shared: object) -> None:
    """Show how a file is read: its columns, calendar, gaps and doubts, and a command to start from."""
    from dqlm_jax.cli import config, inspecting

    inspecting.inspect(config.from_flags(locals()))


@app.command()
def run(
    config: Annotated[Path, Argument(help="A TOML file; see docs/commands.md.")],
    data: Annotated[Path | None, Option(help="The data file, in place of the config's.")] = None,
    out: Annotated[Path | None, Option(help="The folder to write to, in place of the config's.")] = None,
    settings: Settings = None,
) -> None:
    """Do what `fit` or `joint` does, from a config file."""
    painter.start()
    with importing():
        from dqlm_jax.cli import actions
        from dqlm_jax.cli.config import from_file

    with speaking("config"):
        actions.fit(from_file(config, data, out, settings), config, overridden=bool(data or settings))


@app.command()
def forecast(
    saved: Saved, horizon: Horizon, future: Future = None,
    out: Annotated[Path | None, Option(help="A folder or a .csv file; by default the table is printed.")] = None,
) -> None:
    """Forecast from a saved fit."""
    from dqlm_jax.cli import saved_fits

    saved_fits.forecast(saved, horizon, future, out)


@app.command()
@taking(READING)
def update(
    saved: Saved, file: File,
    out: Annotated[Path | None, Option(help="A folder or a .nc file; by default the saved fit is replaced.")] = None,
    column: Column = None, time: Time = None, horizon: Horizon = 0, future: Future = None,
    smooth: Annotated[bool, Option("--smooth", help="Smooth again, and write all that `fit` does.")] = False,
    min_duration: MinDuration = None, max_gap: MaxGap = None, **shared: object,
) -> None:
    """Add new observations to a saved fit. The file may repeat the old ones."""
    from dqlm_jax.cli import config, saved_fits

    saved_fits.update(config.from_flags(locals()), saved, smooth)


@app.command()
@taking(RELATIONS, READING, STEPS)
def backtest(
    file: File, out: Out, column: Column = None, time: Time = None, quantiles: Quantiles = None,
    horizon: Annotated[str, Option(help="How far ahead each forecast is: one number, or such as 1,7 or 1-12.")] = "1",
    start: Annotated[str, Option(help="Where forecasts begin: a share, a time, or rows, as 500 or -12.")] = "0.5",
    refit: Annotated[int | None, Option(help="Tune again after this many steps.")] = None,
    every: Annotated[int, Option(help="The steps between origins.")] = 1,
    id_column: Id = None,
    wide: Annotated[bool, Option("--wide", help="Every column of numbers is a series.")] = False,
    joint: Annotated[bool, Option("--joint", help="Fit the series together, as `joint` does.")] = False,
    model: Model = None, likelihood: Likelihood = None, method: Method = None, transform: Transform = None,
    seed: Seed = None, settings: Settings = None,
    holidays: Holidays = None, regressors: Regressors = None,
    target: Target = None, timescale: Timescale = None, baseline: Baseline = None, bounds: Bounds = None,
    **shared: object,
) -> None:
    """Score rolling forecasts of a series or a panel, beside simple baselines."""
    from dqlm_jax.cli import actions, config

    actions.backtest(config.from_flags(locals() | {"horizon": None}), horizon, start, refit, every, id_column, wide)


@app.command()
@taking(READING, STEPS)
def panel(
    file: File, out: Out,
    id_column: Id = None,
    column: Annotated[Text, Option(help="The column of values in a long table, or a grid's variable.")] = None,
    time: Time = None, quantiles: Quantiles = None, horizon: Horizon = 0, future: Future = None,
    format: Annotated[Text, Option(help="parquet or csv; a grid is written as zarr.")] = None,
    memory: Annotated[str, Option(help="Working memory for one chunk of series.")] = "500MB",
    chunk_size: Annotated[int | None, Option(help="Series in one chunk, in place of --memory.")] = None,
    workers: Annotated[int | None, Option(help="Start a local Dask cluster of this many processes.")] = None,
    scheduler: Annotated[Text, Option(help="The address of a Dask scheduler.")] = None,
    model: Model = None, likelihood: Likelihood = None, method: Method = None, transform: Transform = None,
    seed: Seed = None, settings: Settings = None,
    holidays: Holidays = None, regressors: Regressors = None,
    target: Target = None, timescale: Timescale = None, baseline: Baseline = None, bounds: Bounds = None,
    min_duration: MinDuration = None, max_gap: MaxGap = None, **shared: object,
) -> None:
    """Fit every series of a long table, a wide table or a grid. Run it again to resume."""
    from dqlm_jax.cli import actions, config

    actions.panel(config.from_flags(locals()), id_column, time, format, memory, chunk_size, workers, scheduler)


@app.command()
@taking(RELATIONS, READING, STEPS)
def joint(
    file: File, out: Out, id_column: Id = None,
    column: Annotated[Text, Option(help="The column of values in a long table.")] = None,
    time: Time = None, quantiles: Quantiles = None, horizon: Horizon = 0, future: Future = None,
    model: Annotated[Text, Option(help='What all series share, such as "Trend(1) + Seasonal(7)"; a level.')] = None,
    likelihood: Likelihood = None, transform: Transform = None, settings: Settings = None, holidays: Holidays = None,
    target: Target = None, timescale: Timescale = None, baseline: Baseline = None, bounds: Bounds = None,
    min_duration: MinDuration = None, max_gap: MaxGap = None, **shared: object,
) -> None:
    """Fit related series together, as a hierarchy or a spatial field, and write what `fit` does."""
    from dqlm_jax.cli import actions, config

    actions.fit(config.from_flags(locals() | {"joint": True}))


@app.command()
@taking(READING, STEPS)
def changepoints(
    file: File, out: Out, column: Column = None, time: Time = None, model: Model = None, likelihood: Likelihood = None,
    quantile: Annotated[float | None, Option(help="The quantile to follow under al and exal.")] = None,
    change_prob: Annotated[Text, Option(help="A chance, a,b for a beta prior, or uniform.")] = None,
    transform: Transform = None, seed: Seed = None, settings: Settings = None,
    holidays: Holidays = None, **shared: object,
) -> None:
    """Find where a series changes."""
    from dqlm_jax.cli import actions, config

    actions.changepoints(config.from_flags(locals()), quantile, change_prob)
# fmt: on
