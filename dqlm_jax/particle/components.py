"""Particle filters for a model made of components.

Under the AL and exAL the state is integrated out: a particle is the Kalman belief that one history of the
latent variables gives, so the filter is exact at any state dimension. Otherwise a particle is a state.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matmul, matvec, psd_root
from dqlm_jax.distributions import convolution, latent
from dqlm_jax.model.nonlinear import Bends
from dqlm_jax.particle.custom import defensive
from dqlm_jax.particle.liu_west import DISCOUNT, cloud_moments, with_learning
from dqlm_jax.particle.loop import THRESHOLD, Cloud, Foresight, Proposal, Record, run, systematic, weighted_moments
from dqlm_jax.statespace.assimilate import Law, fill_missing
from dqlm_jax.statespace.space import (
    Belief,
    Parts,
    StateSpace,
    Step,
    correct,
    initial,
    join_steps,
    predict,
    project,
    split_steps,
)

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, UInt32

    from dqlm_jax.families.common.quantile import QuantileLaw

Particles: TypeAlias = dict[str, Array]
"""The fields of a `Belief`, without "C" if a particle is a state, and any learned "parameters". Files hold this."""

KEPT = 256
"""Particles kept of each time for backward sampling, whose time and memory grow with their number."""
_SHRINK = 0.9
"""Multiplies kept particles' distances from their mean, which leaves some spread to each one's own normal."""


class _Time(NamedTuple):
    """One time's slice of the system."""

    parts: Parts
    inputs: tuple[Array, ...]


class Row(NamedTuple):
    time: _Time
    y: Float[Array, ""]
    size: Float[Array, ""]
    seen: Bool[Array, ""]


class Summary(NamedTuple):
    """The signal's one-step moments, and if kept, the filtered state as a mixture of normals with one covariance."""

    f: Float[Array, " T"]
    q: Float[Array, " T"]
    centres: Float[Array, "T kept p"] | None = None
    cov: Float[Array, "T p p"] | None = None
    noise: Float[Array, "T p p"] | None = None


class _Shared(NamedTuple):
    """What a step's look ahead finds of the whole cloud. The last two are for particles that are states."""

    f: Float[Array, ""]
    q: Float[Array, ""]
    noise: Float[Array, "p p"]
    held: Float[Array, "p p"] | None = None
    """The part of the noise that discounting added."""
    weight: Float[Array, " p"] | None = None
    """The multipliers of the noise's sds under the typical parameters."""


class _Own(NamedTuple):
    """What it finds of each particle that is a belief: the error `e`, and the posterior's two `Halves`."""

    below: Float[Array, " n"]
    depth: Float[Array, "n 2"]
    e: Float[Array, " n"]
    k: Float[Array, "n p"]
    mass: Float[Array, " n"]
    q: Float[Array, " n"]


_Ahead: TypeAlias = Foresight[Particles, _Shared]


class _System:
    """A `StateSpace` as seen by one particle. `owner` says which learned log sd scales each state's noise, or -1."""

    def __init__(self, space: StateSpace, owner: tuple[int, ...] | None) -> None:
        self.space, self.owner = space, owner
        self.transition, self.constant, varying = split_steps(space)
        inputs = space.inputs or (None, ())
        self.constants: Any = inputs[0]
        self.times = _Time(varying, inputs[1])

    def step(self, time: _Time, m: Float[Array, " p"], parameters: Float[Array, " d"] | None) -> Step:
        step = join_steps(self.constant, time.parts)
        if parameters is not None:
            step = step._replace(weight=jnp.exp(jnp.append(parameters, 0)[jnp.array(self.owner)]))
        bends = self.space.bends
        return step if bends is None else bends.evolve(step, m, self.constants, time.inputs)

    def evolve(self, time: _Time, state: Float[Array, " p"]) -> Float[Array, " p"]:
        step = self.step(time, state, None)
        return self.transition.times(step.G, state) + (0 if step.drift is None else step.drift)

    def signal(self, time: _Time, state: Float[Array, " p"]) -> Float[Array, ""]:
        F, bends = join_steps(self.constant, time.parts).F, self.space.bends
        assert bends is None or isinstance(bends, Bends)
        return (F * state if bends is None else bends.parts(state, F, self.constants, time.inputs)).sum()


def _scrambled(x: UInt32[Array, " n"]) -> UInt32[Array, " n"]:
    """The finaliser of MurmurHash3: each input bit flips each output bit half the time."""
    x = (x ^ (x >> 16)) * jnp.asarray(0x85EBCA6B, jnp.uint32)
    x = (x ^ (x >> 13)) * jnp.asarray(0xC2B2AE35, jnp.uint32)
    return x ^ (x >> 16)


def paired_normals(key: Array, count: int, size: int, dtype: DTypeLike) -> Float[Array, "count size"]:
    """Standard normals in antithetic pairs, made in single precision from a twice-keyed hash of a counter.

    With `jax.random.normal`, the noise alone would cost more than all the rest of a bootstrap filter on CPU.
    """
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    bits = _scrambled(_scrambled(jnp.arange(-(-count // 2) * size, dtype=jnp.uint32) + first) ^ second)
    half = lax.erf_inv(((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1) * 2**0.5
    pairs: Array = lax.optimization_barrier(half)[None] * jnp.array([[1], [-1]], jnp.float32)
    return pairs.reshape(-1, size)[:count].astype(dtype)


def _state_proposal(system: _System, law: Law, looks: bool) -> Proposal[Particles, _Shared, Row]:
    space = system.space

    def weigh(states: Array, row: Row) -> Array:
        signal = jax.vmap(system.signal, (None, 0))(row.time, states)
        return jnp.where(row.seen, law.log_prob(row.y, signal, row.size), 0)

    def foresee(key: Array, cloud: Cloud[Particles], row: Row) -> _Ahead:
        # The noise is that of the core's evolution step for the cloud's own moments, so discounts work too.
        states, learned = cloud.particles["m"], cloud.particles.get("parameters")
        belief = Belief(*cloud_moments(cloud.weights, states), cloud.particles["noise"][0], cloud.particles["hold"][0])
        typical = None if learned is None else (cloud.weights[:, None] * learned).sum(0)
        step = system.step(row.time, belief.m, typical)
        prior, noise = predict(space, system.transition, step, belief)
        if space.bends is not None:
            step = space.bends.observe(step, prior, system.constants, row.time.inputs)
        f, q, _ = project(prior, step.F, step.offset)
        states = jax.vmap(system.evolve, (None, 0))(row.time, states)
        look = defensive(cloud.weights, weigh(states, row)) if looks else None
        shared = _Shared(f, q, noise, prior.noise, step.weight)
        return Foresight({"m": states} | ({} if learned is None else {"parameters": learned}), shared, look)

    def move(key: Array, ahead: _Ahead, row: Row) -> tuple[Particles, Array]:
        particles, shared, states = ahead.particles, ahead.shared, ahead.particles["m"]
        assert shared.held is not None
        w = matvec(psd_root(shared.noise)[None], paired_normals(key, len(states), space.size, states.dtype))
        if "parameters" in particles:
            own = jax.vmap(lambda theta: system.step(row.time, states[0], theta).weight)(particles["parameters"])
            assert own is not None and shared.weight is not None
            w = w * own / shared.weight[None]
        moved = particles | {"m": states + w, "noise": shared.held[None], "hold": ~row.seen[None]}
        return moved, weigh(moved["m"], row)

    return Proposal(foresee, move)


def _marginal_proposal(system: _System, law: QuantileLaw) -> Proposal[Particles, _Shared, Row]:
    """Fully adapted in `v`: weigh by the exact predictive density, then draw `v` from its posterior."""
    space, mixture = system.space, law.mixture

    def foresee(key: Array, cloud: Cloud[Particles], row: Row) -> _Ahead:
        def advance(particle: Particles) -> tuple[Belief, Array, Array, Array, Array]:
            step = system.step(row.time, particle["m"], particle.get("parameters"))
            prior, noise = predict(space, system.transition, step, Belief(*(particle[name] for name in Belief._fields)))
            if space.bends is not None:
                step = space.bends.observe(step, prior, system.constants, row.time.inputs)
            return prior, noise, *project(prior, step.F, step.offset)

        prior, noise, f, q, k = jax.vmap(advance)(cloud.particles)
        up, down, shift = law.rates(row.size)
        e = row.y - f
        if law.skewness is not None:
            e = e - shift * jnp.abs(jax.random.normal(key, f.shape, f.dtype))
        split = convolution.halves(e, q, up, down)
        mean, between = weighted_moments(cloud.weights, f)
        shared = _Shared(mean, between + (cloud.weights * q).sum(), weighted_moments(cloud.weights, noise)[0])
        own = _Own(split.weight[0], split.depth.T, e, k, split.log_mass, q)
        return Foresight(cloud.particles | prior._asdict(), shared, jnp.where(row.seen, split.log_mass, 0), own)

    def move(key: Array, ahead: _Ahead, row: Row) -> tuple[Particles, Array]:
        particles, own, (first, second) = ahead.particles, _Own(*ahead.own), jax.random.split(key)
        q, scale = own.q, law.scale * row.size
        side, u = jax.random.uniform(first, (2, *q.shape), q.dtype, minval=jnp.finfo(q.dtype).eps)
        sd, is_below, (lower, upper) = jnp.sqrt(q), side < own.below, own.depth.T
        gap = sd * latent.normal_excess(u, jnp.where(is_below, lower, upper))
        v = latent.exponential_latent(second, gap / scale, mixture)
        h = jnp.where(row.seen, 1 / (q + mixture.B * v * scale**2), 0)
        prior = Belief(*(particles[name] for name in Belief._fields))
        belief = jax.vmap(correct)(prior, own.k, (own.e - mixture.A * v * scale) * h, h)
        belief = belief._replace(hold=jnp.full(q.shape, ~row.seen))
        return particles | belief._asdict(), jnp.where(row.seen, own.mass, 0)

    return Proposal(foresee, move)


def first_cloud(
    key: Array, space: StateSpace, count: int, marginal: bool, parameters: Float[Array, "n d"] | None
) -> Cloud[Particles]:
    belief = initial(space)
    if marginal:
        particles = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), belief._asdict())
    else:
        states = belief.m[None] + matvec(
            psd_root(belief.C)[None], paired_normals(key, count, space.size, belief.m.dtype)
        )
        particles = {"m": states, "noise": belief.noise[None], "hold": belief.hold[None]}
    learned = {} if parameters is None else {"parameters": parameters}
    return Cloud(particles | learned, jnp.full(count, 1 / count, belief.m.dtype))


def cloud_belief(cloud: Cloud[Particles]) -> Belief:
    particles = cloud.particles
    m, C = cloud_moments(cloud.weights, particles["m"])
    if "C" in particles:
        C = C + weighted_moments(cloud.weights, particles["C"])[0]
    return Belief(m, C, particles["noise"].mean(0), particles["hold"][0])


def filter_components(
    key: Array,
    space: StateSpace,
    law: Law,
    y: Float[Array, " T"],
    size: Float[Array, " T"],
    cloud: Cloud[Particles],
    first: Int[Array, ""],
    algorithm: str,
    owner: tuple[int, ...] | None = None,
    keep: bool = False,
) -> tuple[Cloud[Particles], Record[Summary]]:
    """Filter from `cloud`, the first observation being number `first`. `keep` saves what `sample_backwards` needs."""
    system = _System(space, owner)
    if "C" in cloud.particles:
        # Only a quantile law is given a cloud of beliefs.
        proposal = _marginal_proposal(system, cast("QuantileLaw", law))
    else:
        proposal = _state_proposal(system, law, algorithm in ("auxiliary", "liu_west"))
    if owner is not None:
        proposal = with_learning(proposal, DISCOUNT)

    def summarise(key: Array, ahead: _Ahead, before: Cloud[Particles], after: Cloud[Particles]) -> Summary:
        shared = ahead.shared
        if not keep:
            return Summary(shared.f, shared.q)
        belief = cloud_belief(after)
        chosen = after.particles["m"][systematic(jax.random.uniform(key, (), y.dtype), after.weights, KEPT)]
        mean, cov = cloud_moments(jnp.full(KEPT, 1 / KEPT, y.dtype), chosen)
        between = cloud_moments(after.weights, after.particles["m"])[1]
        # Shrinking the kept means and widening their common covariance preserves the cloud's moments.
        shrink = _SHRINK * jnp.sqrt(jnp.minimum(1, (jnp.trace(between) + 1e-30) / (jnp.trace(cov) + 1e-30)))
        centres = belief.m[None] + shrink * (chosen - mean[None])
        return Summary(shared.f, shared.q, centres, belief.C - _SHRINK**2 * between, shared.noise)

    values, seen = fill_missing(y)
    steps = jnp.arange(len(y))
    rows, active = Row(system.times, values, size, seen), None if space.length is None else steps < space.length
    return run(key, proposal, cloud, rows, first + steps, 0.0 if algorithm == "sis" else THRESHOLD, summarise, active)


def sample_backwards(
    key: Array, space: StateSpace, kept: Summary, draws: int
) -> tuple[Float[Array, "T draws"], Float[Array, "T p"], Float[Array, "T p p"]]:
    """Backward sampling through the kept mixtures. Returns the signal's draws, and the states' moments.

    Mixing normals, not points, gives the transition a density even where the evolution noise is singular.
    """
    system = _System(space, None)
    steps, dtype = len(kept.f), kept.f.dtype
    last = (steps if space.length is None else space.length) - 1
    assert kept.centres is not None and kept.cov is not None
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), (system.times, kept.noise))

    def retreat(
        later: Array, inputs: tuple[Array, _Time, tuple[_Time, Array], Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        t, time, (next_time, noise), centres, C = inputs
        keys = jax.random.split(jax.random.fold_in(key, t))
        G = jax.jacfwd(system.evolve, 1)(next_time, centres.mean(0))
        ahead, R = jax.vmap(system.evolve, (None, 0))(next_time, centres), matmul(matmul(G, C), G.T) + noise
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(R), jnp.finfo(dtype).tiny))
        inverse = jnp.linalg.pinv(R / jnp.outer(sd, sd), hermitian=True) / jnp.outer(sd, sd)
        inverse = jnp.where(t >= last, 0, inverse)
        later, ahead = jnp.where(t >= last, 0, later - ahead.mean(0)[None]), ahead - ahead.mean(0)[None]
        total = jax.nn.softmax(later @ inverse @ ahead.T - 0.5 * (ahead @ inverse * ahead).sum(1)[None], axis=1).cumsum(
            1
        )
        chosen = (total < jax.random.uniform(keys[0], (draws, 1), dtype) * total[:, -1:]).sum(1)
        gain = C @ G.T @ inverse
        z = paired_normals(keys[1], draws, space.size, dtype)
        states = centres[chosen] + (later - ahead[chosen]) @ gain.T + z @ psd_root(C - gain @ G @ C).T
        moments = cloud_moments(jnp.full(draws, 1 / draws, dtype), states)
        return states, (jax.vmap(system.signal, (None, 0))(time, states), *moments)

    inputs = (jnp.arange(steps), system.times, following, kept.centres, kept.cov)
    end: Array = jnp.zeros((draws, space.size), dtype)
    return lax.scan(retreat, end, inputs, reverse=True)[1]
