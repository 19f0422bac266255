"""What an engine is: a method with the options that the user gave it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, ClassVar, Protocol

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior, Sample
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import Options
from dqlm_jax.problem.problem import Problem
from dqlm_jax.statespace.assimilate import Law, assimilate
from dqlm_jax.statespace.space import StateSpace
from dqlm_jax.statespace.stretches import Stretch

if TYPE_CHECKING:
    from jaxtyping import Float

Moments = tuple[Values, Values]
"""The states' smoothed means (T, p) and covariances (T, p, p)."""
Stretches = Callable[[], Iterable[Stretch]]
"""Gives the same a stretch at a time, from the last. Quantiles that share their states share one."""


def all_at_once(moments: Moments) -> Stretches:
    return lambda: [Stretch(slice(0, len(moments[0])), *moments)]


def stretched(each: Stretches, ratio: Values) -> Stretches:
    """With the covariance at each time multiplied by `ratio`."""
    return lambda: (own._replace(cov=own.cov * ratio[own.rows, None, None]) for own in each())


class Feature(Enum):
    """What only some engines can do. The value is its name in the manual."""

    DISCOUNT = "A discount under 1"
    SD_PRIOR = "A prior on an sd"
    PRIOR = "A prior on a variance, a decay or coefficients; the horseshoe"
    TAILS = "`tail_df`"
    NONLINEAR = "Nonlinear components"
    MEMORY = "`Memory`"
    EVIDENCE = "`log_evidence`"


@dataclass(frozen=True, eq=False, kw_only=True)
class Engine(Protocol):
    """An engine's fields are its options, each made by `base.options.option`.

    Its methods take a batch that shares its options, so that `Placement.map` can run the members side by side.
    """

    name: ClassVar[str]
    record: ClassVar[type[Posterior]]

    abilities: ClassVar[frozenset[Feature]] = frozenset()
    takes: ClassVar[frozenset[str]] = frozenset()
    """The families' special options that it honours."""
    calibrates: ClassVar[bool] = False
    """Whether its quantiles hold their share when the model is right."""
    keeps_covariances: ClassVar[bool] = False
    """Whether it holds a covariance of the states for every time."""
    shows_progress: ClassVar[bool] = False
    changes_law: ClassVar[str | None] = None
    """What it adds to the law of the data, if anything."""

    # What it supports. Errors and the manual's tables come from these.

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return True

    @classmethod
    def features(cls, family: type[Family]) -> frozenset[Feature]:
        return cls.abilities | {Feature.DISCOUNT} | ({Feature.MEMORY} if family.for_quantiles else set())

    @classmethod
    def rank(cls, family: type[Family]) -> int:
        """Engines of a higher rank are tried later."""
        return 0

    @classmethod
    def claims(cls, family: Family, model: Model) -> bool:
        """Whether it goes before all others for these."""
        return False

    @classmethod
    def refusal(cls, options: Options) -> str | None:
        """Why it cannot honour these settings, in words that follow its name."""
        return None

    def objection(self, model: Model) -> str | None:
        """Why its options do not go with the model, in words that follow its name."""
        return None

    @property
    def tables(self) -> tuple[str, ...]:
        """The methods of `Fit` that only it can answer, and that belong in a report."""
        return ()

    @property
    def filters_plainly(self) -> bool:
        """Whether its one-step states are those of `assimilate`, so that every origin's forecast takes one pass."""
        return True

    def is_sensitive(self, family: Family) -> bool:
        """Whether one wild value would ruin its fit."""
        return family.scale_by_likelihood

    def kept_draws(self, options: Options) -> int:
        """How many values it keeps for each time, beside moments."""
        return 0

    # How a job is set up for it.

    def law_type(self, family: Family) -> type[ObservationLaw]:
        return family.law_type

    def first_law(self, problem: Problem, law: ObservationLaw) -> ObservationLaw:
        """From the family's first guess."""
        return law

    @staticmethod
    def log_densities(
        space: StateSpace, law: Law, y: Float[Array, " T"], size: Float[Array, " T"]
    ) -> Float[Array, " T"]:
        """One step ahead. Tuning maximises their sum under a classical family."""
        return assimilate(space, law, y, size).outputs.log_density

    def warm_up(self, jobs: Sequence[Job]) -> None:
        """Start compiling while the jobs are tuned."""
        return

    # What it does.

    @abstractmethod
    def fit(self, jobs: Sequence[Job]) -> Sequence[Posterior]:
        """Smooth each job's whole series, estimating whatever is `free` in its law."""

    @abstractmethod
    def advance(self, posteriors: Sequence[Posterior], series: Series) -> Sequence[Posterior]:
        """Filter `series` under each: from the prior if it begins at the start, and otherwise from the last state.

        The results have `online` for that series alone, and nothing smoothed.
        """

    @abstractmethod
    def states(self, posteriors: Sequence[Posterior]) -> list[Moments]:
        """Of posteriors that share a problem."""

    def stretches(self, posteriors: Sequence[Posterior]) -> list[Stretches]:
        return [all_at_once(moments) for moments in self.states(posteriors)]

    @abstractmethod
    def sample(self, posteriors: Sequence[Posterior], draws: int, seed: int) -> list[Sample]:
        """Of the same: their own draws if they have any, and otherwise this many."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecaster(Engine):
    """One that chooses its own model, and gives the law of each future value itself. Nothing is tuned for it.

    Each method takes all the posteriors of one problem, and works in standardised units.
    """

    working_bytes: ClassVar[int]
    """What it holds for a series of any length, at most."""

    @abstractmethod
    def ahead(
        self, posteriors: Sequence[Posterior], future: Series, probabilities: Sequence[float]
    ) -> tuple[Values, Values]:
        """The means and variances of any quantiles, shape (probability, step)."""

    @abstractmethod
    def futures(self, posteriors: Sequence[Posterior], future: Series, draws: int, seed: int) -> Values:
        """Joint draws of the values, shape (draw, step)."""

    @abstractmethod
    def rolling(self, posteriors: Sequence[Posterior], series: Series, horizons: Sequence[int]) -> Values:
        """What `ahead` would give from just before each row of `series`, shape (horizon, quantile, row).

        `series` is as for `advance`. A forecast of a time past its end is undefined.
        """

    @abstractmethod
    def findings(self, posteriors: Sequence[Posterior]) -> Sequence[str]:
        """What it found, in a few lines."""
