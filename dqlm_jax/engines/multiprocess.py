"""The multi-process model of Harrison and Stevens (1976), as in Migon et al., section 1.3.

At each time one regime holds, whatever came before: steady, an outlier, a change of level or of slope.
The K² posteriors, one for each pair of last and current regime, are collapsed to K by their moments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, choice, number
from dqlm_jax.base.linalg import outer
from dqlm_jax.base.options import either, option
from dqlm_jax.base.records import narrowed
from dqlm_jax.base.trees import pytree, select
from dqlm_jax.engines.common.engine import Feature
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.engines.common.sequential import Pass, SequentialEngine
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.common.law import ObservationLaw, Switches
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.families.common.mixture import Mixture, signal_mixture
from dqlm_jax.families.common.outlook import Outlook
from dqlm_jax.families.common.symmetric import GaussianLaw
from dqlm_jax.families.normal import NormalFamily
from dqlm_jax.model.keys import Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Problem, Span
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import (
    Belief,
    Parts,
    Sites,
    StateSpace,
    correct,
    initial,
    join_steps,
    predict,
    project,
    split_steps,
)

if TYPE_CHECKING:
    from jaxtyping import Float

REGIMES = ("steady", "outlier", "level_change", "slope_change")
_CHANCES = dict(zip(REGIMES[1:], (0.05, 0.03, 0.02), strict=True))
"""Nine steps in ten are steady, and a lasting change is rarer than an outlier."""
_OUTLIER, _JUMPS = 25.0, (10.0, 0.25)
"""In variances of the noise: an outlier of five sds, a change of level of three, and one of slope of a half."""


@pytree
class Regimes(GaussianLaw):
    """As the law of one observation, it stands for its steady regime."""

    chance: Float[Array, " K"]
    noise: Float[Array, " K"]
    """Each regime's observation variance, over `scale²`."""
    jump: Float[Array, "K p"]
    """The variance that it adds to each state, over `scale²`."""

    @property
    def switches(self) -> Switches:
        return Switches(self.chance, self.noise, self.jump * self.scale**2)

    def predictive(self, outlook: Outlook) -> Mixture:
        return self.with_errors(signal_mixture(outlook), outlook, None, self.chance @ self.noise)


class Branches(NamedTuple):
    """A belief for each regime that may have held last."""

    beliefs: Belief
    log_weight: Float[Array, " K"]

    def collapse(self) -> Belief:
        weight = jax.nn.softmax(self.log_weight)
        m = (weight[:, None] * self.beliefs.m).sum(0)
        d = self.beliefs.m - m[None]
        C, noise = ((weight[:, None, None] * A).sum(0) for A in (self.beliefs.C + outer(d, d), self.beliefs.noise))
        return Belief(m, C, noise, self.beliefs.hold[0])


@pytree
class SwitchingOnline(Online):
    now: Float[Array, "T K"]
    revised: Float[Array, "T K"]
    """The probability of each regime at this time, and at the one before in the light of this one."""

    def regimes(self, revised: bool) -> dict[str, Float[Array, " T"]]:
        chance = np.concatenate([self.revised[1:], self.now[-1:]]) if revised else self.now
        return dict(zip(REGIMES, chance.T, strict=False))


def multiprocess(
    space: StateSpace, regimes: Regimes, y: Float[Array, " T"], size: Float[Array, " T"], start: Branches | None = None
) -> tuple[SwitchingOnline, Branches]:
    transition, constant, varying = split_steps(space)
    y, seen = fill_missing(y)
    log_chance, count = jnp.log(regimes.chance), len(regimes.chance)

    def advance(state: Branches, row: tuple[Array, Parts, Array, Array, Array]) -> tuple[Branches, SwitchingOnline]:
        t, parts, y, size, seen = row
        step = join_steps(constant, parts)

        def branch(belief: Belief, noise: Array, jump: Array) -> tuple[Belief, Array, Array, Array]:
            prior = predict(space, transition, step, belief)[0]
            prior = prior._replace(C=prior.C + jnp.eye(space.size, dtype=y.dtype) * (jump * regimes.scale**2)[None])
            f, q, k = project(prior, step.F, step.offset)
            log_density, g, h = (jnp.where(seen, part, 0) for part in regimes.tilt(y, f, q, size * jnp.sqrt(noise)))
            return correct(prior, k, g, h)._replace(hold=~seen), log_density, f, q

        pairs = jax.vmap(jax.vmap(branch, (0, None, None)), (None, 0, 0))  # current regime, then the last
        beliefs, log_density, f, q = pairs(state.beliefs, regimes.noise, regimes.jump)
        joint = log_chance[:, None] + state.log_weight[None] + log_density
        total = logsumexp(joint)
        new = Branches(jax.vmap(Branches.collapse)(Branches(beliefs, joint)), logsumexp(joint, axis=1) - total)
        before = jnp.exp(log_chance[:, None] + state.log_weight[None])
        mean = (before * f).sum()
        now, revised = jnp.exp(new.log_weight), jnp.exp(joint - total).sum(0)
        output = SwitchingOnline(mean, (before * (q + (f - mean) ** 2)).sum(), total, now, revised)
        return (new if space.length is None else select(t < space.length, new, state)), output

    if start is None:
        start = Branches(jax.tree.map(lambda x: jnp.stack([x] * count), initial(space)), log_chance)
    last, outputs = lax.scan(advance, start, (jnp.arange(len(y)), varying, y, size, seen))
    return outputs, last


def _averaged(
    space: StateSpace, regimes: Regimes, chance: Float[Array, "T K"], y: Float[Array, " T"], size: Float[Array, " T"]
) -> tuple[StateSpace, Sites]:
    """The normal model whose precisions and jumps are averaged over each time's regime probabilities, for smoothing."""
    y, seen = fill_missing(y)
    jump = (chance[:, :, None] * regimes.jump[None]).sum(1) * regimes.scale**2
    precision = jnp.where(seen, (chance / regimes.noise[None]).sum(1) / (regimes.scale * size) ** 2, 0)
    W = space.W[None] + jump[:, None, :] * jnp.eye(space.size, dtype=y.dtype)[None]
    return replace(space, W=W), Sites(precision, precision * y)


def _multiprocess(
    span: Span, params: Params, law: Regimes, _: None, last: Belief | None, carry: Branches | None, *, smoothing: bool
) -> Pass:
    space, smoothed = assemble(span.template, params), None
    online, branches = multiprocess(space, law, span.y, span.size, carry)
    if smoothing:
        used, sites = _averaged(space, law, jnp.concatenate([online.revised[1:], online.now[-1:]]), span.y, span.size)
        smoothed = SiteSmooth.of(smooth(filter_sites(used, sites)), sites, space, used)
    return Pass(online, branches.collapse(), branches, smoothed)


def _chances(name: str, value: object) -> dict[str, float]:
    if not isinstance(value, dict):
        raise InputError(f"regimes maps {either(_CHANCES)} to a probability; got {value!r}.")
    chances = {choice("regime", regime, _CHANCES): number(regime, chance, 0, 1) for regime, chance in value.items()}
    number("The sum of the regimes' probabilities", sum(chances.values()), 0, 1)
    return chances


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchingPosterior(Posterior):
    carry: Branches
    online: SwitchingOnline | None = None
    smooth: SiteSmooth | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiprocess(SiteEngine, SequentialEngine):
    regimes: dict[str, float] | None = option(_chances, simulated=False)

    name: ClassVar[str] = "multiprocess"
    record: ClassVar[type[SwitchingPosterior]] = SwitchingPosterior
    abilities: ClassVar[frozenset[Feature]] = frozenset({Feature.EVIDENCE})
    changes_law: ClassVar[str] = "regimes"

    @classmethod
    def suits(cls, family: type[Family]) -> bool:
        return issubclass(family, NormalFamily)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("regimes",)

    @property
    def filters_plainly(self) -> bool:
        return False

    def law_type(self, family: Family) -> type[Regimes]:
        return Regimes

    def first_law(self, problem: Problem, law: ObservationLaw) -> Regimes:
        if (level := problem.layout.level) is None:
            raise InputError("The multi-process model needs a Trend, whose level and slope may change.")
        count = len(REGIMES) - (not problem.model.has_slope)
        chance = np.array(list((_CHANCES | (self.regimes or {})).values())[: count - 1])
        jump = np.zeros((count, problem.model.size))
        jump[np.arange(2, count), level + np.arange(count - 2)] = _JUMPS[: count - 2]
        noise = np.where(np.arange(count) == REGIMES.index("outlier"), _OUTLIER, 1.0)
        return Regimes(narrowed(law, ScaledLaw).scale, np.append(1 - chance.sum(), chance), noise, jump)

    @staticmethod
    def log_densities(
        space: StateSpace, law: Law, y: Float[Array, " T"], size: Float[Array, " T"]
    ) -> Float[Array, " T"]:
        return multiprocess(space, narrowed(law, Regimes), y, size)[0].log_density

    def kernel(self) -> Callable[..., Pass]:
        return _multiprocess

    def fit(self, jobs: Sequence[Job]) -> list[Posterior]:
        return self.filtered(jobs)
