"""The result of `dq.changepoints`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.errors import warn, whole
from dqlm_jax.changepoint.methods import Segmentation
from dqlm_jax.changepoint.search import announce
from dqlm_jax.changepoint.solve import Analysis, one_step, solved
from dqlm_jax.data.bands import LEVEL, Band, tail_of
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.problem.problem import Problem
from dqlm_jax.result.comparable import Comparable, Entry
from dqlm_jax.result.display import Card, Displayed
from dqlm_jax.result.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dqlm_jax.plots.style import Canvas

_LISTED, _STRETCHES = 3, 200
"""A summary lists so many changes, and each reaches over that part of the series to either side."""


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoints(Comparable, Displayed):
    """Where a series changes. It never changes itself; `update` returns a new one.

    Examples:
        >>> found = dq.changepoints(dq.datasets.nile())
        >>> int(found.blocks.idxmax()), round(float(found.probability[1899]), 1)
        (2, 0.7)
    """

    probability: pd.Series
    """The chance that a new block starts at each time; 0 at the first."""
    blocks: pd.Series
    """The posterior probability of each number of blocks."""
    log_evidence: float
    """The log marginal likelihood, averaged over partitions under their prior."""
    independent: bool
    """True for the classical model, and False for the DGLM via PPM."""
    dropped: float
    """The most probability that pruning dropped at any one time; 0 if nothing was pruned."""
    _analysis: Analysis
    _found: Segmentation

    @property
    def _problem(self) -> Problem:
        return self._analysis.problem

    def _solution(self, job: Job) -> Solution:
        return Solution([Posterior(job=job, last=self._found.last, smooth=self._found.smooth)])

    def _onward(self) -> Job:
        """With the last block's law, and the noise that goes on into the future."""
        job, changes = self._analysis.job, self.probability.sum()
        rate = 0.0 if self.independent else float(self._analysis.prior.chance(changes, len(self._problem) - 1))
        params = {key: key.kind.diluted(value, rate) for key, value in job.params.items()}
        return replace(job, params=params, law=jax.tree.map(lambda part: np.ravel(part)[-1], self._found.law))

    def _entry(self) -> Entry:
        rows = pd.DataFrame([{"method": "partition", "log_evidence": self.log_evidence}])
        return Entry(self.y, rows if self.quantile is None else rows.assign(quantile=self.quantile), self._problem)

    @property
    def y(self) -> pd.Series:
        """The observations on their calendar."""
        return pd.Series(self._problem.series.y, self.probability.index, name=self._problem.series.name, copy=True)

    @property
    def likelihood(self) -> str:
        """The name of the observation law."""
        return self._problem.family.name

    @property
    def quantile(self) -> float | None:
        """The one that is followed, if any."""
        return self._problem.quantiles[0] if self._problem.quantiles else None

    def _likeliest(self) -> Iterator[str]:
        """A change's time is uncertain, so each is the peak of a stretch, with the number of changes expected in it."""
        left, reach = self.probability.to_numpy(copy=True), len(self.probability) // _STRETCHES
        for _ in range(_LISTED):
            middle = int(pd.Series(left).rolling(2 * reach + 1, 1, center=True).sum().argmax())
            near = slice(max(middle - reach, 0), middle + reach + 1)
            time = self.probability.index[near][left[near].argmax()]
            yield f"{'near ' * bool(reach)}{time} ({left[near].sum():.2f})".replace(" 00:00:00", "")
            left[near] = 0

    def _card(self) -> Card:
        kind, mean = "independent" if self.independent else "dependent", self.blocks @ self.blocks.index.to_numpy()
        lines = [
            f"Change points of {self._problem.series.name} ({kind} blocks, {self.likelihood})",
            f"Likeliest changes: {', '.join(self._likeliest())}",
            f"Blocks: {mean:.1f} on average, most likely {self.blocks.idxmax()}. Log evidence: {self.log_evidence:.2f}",
            f"Probability dropped by pruning: {f'at most {self.dropped:.1g} at a time' if self.dropped else 'none'}",
        ]
        return Card(lines)

    def smoothed(self, level: float = LEVEL) -> pd.DataFrame:
        """The product estimates, in the form of `Fit.smoothed`.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        found = self._found
        band = self._solution(replace(self._analysis.job, law=found.law)).band(level)
        if found.response is not None:
            band = Band(*found.response, *(band[2:] if found.level_law is None else found.level_law.limits(level)))
        return band.table(self._problem.series.time, quantile=self._problem.quantiles or None)

    def one_step(self, level: float = LEVEL) -> pd.DataFrame:
        """The forecast of each time from the values before it, averaged over partitions, as in `Fit.one_step`.

        It allows for a change at that very time. Priors and hyperparameters are those of the whole analysis.

        Args:
            level: The probability of the band from `lower` to `upper`.
        """
        tail_of(level)
        band = one_step(self._analysis, self._found, level)
        return band.table(self._problem.series.time, quantile=self._problem.quantiles or None)

    def forecast(self, steps: int, X: object = None, level: float = LEVEL) -> pd.DataFrame:
        """Dependent blocks go on changing at their posterior rate. An independent last block is taken to go on.

        Args:
            steps: How many times to forecast.
            X: The regressors at those times.
            level: The probability of the band from `lower` to `upper`.
        """
        future = self._problem.future(whole("steps", steps), X)
        if self._found.level_law is None:
            band = self._solution(self._onward()).forecast(future, level)
        else:
            band = self._found.level_law.forecast(self._problem.sizes(future), level)
        return band.table(future.time, quantile=self._problem.quantiles or None)

    def update(self, y_new: object, X: object = None) -> ChangePoints:
        """A new result over the old and the new data, with the priors and hyperparameters held.

        New values bear on every old change, so the whole series is run again.

        Args:
            y_new: As for `Fit.update`.
            X: Their regressors.
        """
        analysis, problem = self._analysis, self._problem
        if (later := problem.later(y_new, X)) is None:
            return self
        longer = problem.over(problem.series.followed_by(later) if later.first else later)
        new = replace(analysis, job=replace(analysis.job, problem=longer))
        if new.outruns_prior() and not analysis.outruns_prior():
            warn(
                "The new values lie far outside the prior of a level, which an update holds, so their blocks may be "
                "wrong. Call dq.changepoints on the whole series."
            )
        return analysed(new)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically. `dq.load` reads it.

        Args:
            path: The file to write.
        """
        from dqlm_jax.changepoint.saving import save

        save(self, self._analysis, self._found, path)

    def plot(self, figure: Canvas | None = None) -> Canvas | Figure:
        """The estimates, the chance of a change at each time, and the number of blocks.

        Args:
            figure: A Matplotlib figure or subfigure to draw in. By default a new figure.
        """
        from dqlm_jax.plots.series import changes
        from dqlm_jax.result.figures import comparable

        return changes(comparable(self._problem), self.smoothed(), self.probability, self.blocks, figure)


def result_of(analysis: Analysis, segmentation: Segmentation) -> ChangePoints:
    problem, found = analysis.problem, segmentation.partitions
    return ChangePoints(
        pd.Series(np.append(0.0, found.probability[1:]), problem.series.time.rename("time"), name="probability"),
        pd.Series(found.blocks, name="probability", copy=True).rename_axis("blocks").iloc[1:],
        found.log_evidence + float(problem.log_jacobian().sum()),
        analysis.independent,
        found.dropped,
        analysis,
        segmentation,
    )


def analysed(analysis: Analysis) -> ChangePoints:
    analysis.search.check(analysis.independent)
    analysis, found = solved(analysis)
    announce(found.partitions)
    return result_of(analysis, found)
