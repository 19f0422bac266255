"""A posterior kept as its sites, and what the core can recompute from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.records import fields_of, narrowed
from dqlm_jax.base.trees import pytree
from dqlm_jax.engines.common.engine import Engine, Moments, Stretches, all_at_once
from dqlm_jax.engines.common.posterior import Posterior, Sample, Smooth
from dqlm_jax.model.keys import Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.problem.support import check_work
from dqlm_jax.sampling.driver import chain_key
from dqlm_jax.statespace.filter import Filtered, filter_sites
from dqlm_jax.statespace.sampler import sample_path
from dqlm_jax.statespace.smoother import Smoothed, smooth_states
from dqlm_jax.statespace.space import TIMED, Sites, StateSpace
from dqlm_jax.statespace.stretches import Stretch, stretches

if TYPE_CHECKING:
    from jaxtyping import Float, UInt32

_SYSTEM = ("F", "G", "W", "m0", "C0", "discount", "ceiling", "inflation", "drift", "offset")
_AT_ONCE = 5_000_000
"""Covariances of more values than this are quicker, and take far less memory, a stretch at a time."""
_DRAWS_A_CALL = 100
"""Paths are drawn this many at a time, so that one compiled kernel serves any number."""

System = dict[str, Array]


def _resized(system: System, resize: Callable[[Array], Array]) -> System:
    return {name: resize(part) if part.ndim == TIMED.get(name) else part for name, part in system.items()}


def changes(original: StateSpace, used: Annotated[StateSpace, "own axes"]) -> System:
    before, after = fields_of(original), fields_of(used)
    return {name: narrowed(after[name], jax.Array) for name in _SYSTEM if after[name] is not before[name]}


@pytree
class SiteSmooth(Smooth):
    precision: Float[Array, " T"]
    shift: Float[Array, " T"]
    cavity_mean: Float[Array, " T"] | None = None
    cavity_variance: Float[Array, " T"] | None = None
    system: System = field(default_factory=dict)
    """The fields of the `StateSpace` that the engine changed, as by linearising."""

    @staticmethod
    def of(smoothed: Smoothed, sites: Sites, original: StateSpace, used: StateSpace) -> SiteSmooth:
        return SiteSmooth(*smoothed[:2], *sites, *smoothed[2:], changes(original, used))

    def cavity(self) -> tuple[Float[Array, " T"], Float[Array, " T"]] | None:
        if self.cavity_mean is None or self.cavity_variance is None:
            return None
        return self.cavity_mean, self.cavity_variance

    def scores(self) -> Float[Array, " T"]:
        return self.shift - self.precision * self.mean

    def trimmed(self, rows: int) -> Self:
        """Without the padding."""
        own: Self = jax.tree.map(lambda part: part[:rows], replace(self, system={}))
        return replace(own, system=_resized(self.system, lambda part: part[:rows]))


class Replay(NamedTuple):
    """All that it takes to filter the sites again."""

    span: Span
    params: Params
    sites: Sites
    system: System

    @staticmethod
    def of(posterior: Posterior) -> Annotated[Replay, "own axes"]:
        span, smooth = posterior.problem.whole, narrowed(posterior.smooth, SiteSmooth)
        sites = Sites(pad_rows(smooth.precision, len(span.y), 0.0), pad_rows(smooth.shift, len(span.y), 0.0))
        return Replay(span, posterior.params, sites, _resized(smooth.system, lambda x: pad_rows(x, len(span.y))))

    def changed(self, space: StateSpace) -> Annotated[StateSpace, "own axes"]:
        change: Callable[..., StateSpace] = replace
        space = change(space, bends=None, inputs=None, **self.system)
        return replace(space, bands=None) if "G" in self.system else space

    def filtered(self) -> Annotated[Filtered[None, None], "own axes"]:
        space = self.changed(assemble(self.span.template, self.params))
        return filter_sites(space, self.sites, ~jnp.isnan(self.span.y))


def _states(replay: Replay) -> tuple[Float[Array, "T p"], Float[Array, "T p p"]]:
    size = replay.span.template.noise_shape.shape[0]
    mean, cov = smooth_states(replay.filtered())
    return mean[:, :size], cov[:, :size, :size]


def _paths(stream: UInt32[Array, " 3"], replay: Replay) -> Float[Array, "draws T"]:
    filtered, template = replay.filtered(), replay.span.template
    size = template.noise_shape.shape[0]

    def draw(key: Array) -> Array:
        path = sample_path(key, filtered, replay.sites)
        # A state past the model's own is an engine's latent variable, and no part of the signal.
        return path.signal if path.states.shape[1] == size else (path.states[:, :size] * template.F).sum(1)

    return jnp.asarray(lax.map(draw, jax.random.split(chain_key(stream), _DRAWS_A_CALL)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteEngine(Engine):
    """One whose posteriors are Gaussian, and hold a `SiteSmooth`."""

    def states(self, posteriors: Sequence[Posterior]) -> list[Moments]:
        problem = posteriors[0].problem
        check_work(len(problem), problem.model.size, True, "Splitting the fit into states")
        results = problem.placement.map(_states, [(Replay.of(posterior),) for posterior in posteriors])
        return [(np.asarray(mean)[: len(problem)], np.asarray(cov)[: len(problem)]) for mean, cov in results]

    def stretches(self, posteriors: Sequence[Posterior]) -> list[Stretches]:
        problem = posteriors[0].problem
        if (
            len(problem) * problem.model.size**2 <= _AT_ONCE
            or problem.layout.nonlinear
            or problem.whole.template.G.ndim > 2
        ):
            return [all_at_once(moments) for moments in SiteEngine.states(self, posteriors)]
        placement, size = replace(problem.placement, dtype="float64"), problem.model.size

        def of(replay: Replay) -> Iterator[Stretch]:
            space, seen = replay.changed(replay.span.space(replay.params)), ~np.isnan(replay.span.y)
            for rows, mean, cov in stretches(space, replay.sites, seen, len(problem), placement):
                yield Stretch(rows, mean[:, :size], cov[:, :size, :size])

        return [partial(of, Replay.of(posterior)) for posterior in posteriors]

    def sample(self, posteriors: Sequence[Posterior], draws: int, seed: int) -> list[Sample]:
        problem, calls = posteriors[0].problem, -(-draws // _DRAWS_A_CALL)
        tasks = [
            (np.array([seed, posterior.job.stream, k], np.uint32), replay)
            for posterior in posteriors
            for replay in [Replay.of(posterior)]
            for k in range(calls)
        ]
        paths: Values = np.stack(problem.placement.map(_paths, tasks))
        paths = paths.reshape(len(posteriors), 1, -1, paths.shape[-1])[..., :draws, : len(problem)]
        return [
            posterior.sample(path, np.random.default_rng([seed, posterior.job.stream]))
            for posterior, path in zip(posteriors, paths, strict=True)
        ]
