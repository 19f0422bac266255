"""Particle filters for a model made of components.

Under the AL and exAL the state is integrated out: a particle is the Kalman belief that one history of the
latent variables gives, so the filter is exact at any state dimension. Otherwise a particle is a state.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matmul, matvec, psd_root
from dqlm_jax.distributions import convolution, latent
from dqlm_jax.particle.custom import defensive
from dqlm_jax.particle.liu_west import cloud_moments, with_learning
from dqlm_jax.particle.loop import Cloud, Foresight, Proposal, Record, run, systematic, weighted_moments
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.space import (
    Belief,
    StateSpace,
    Step,
    correct,
    initial,
    join_steps,
    predict,
    project,
    split_steps,
)

_KEPT = 256
_SHRINK = 0.9


class Row(NamedTuple):
    parts: Step
    inputs: Any
    y: Array
    size: Array
    seen: Array


class Summary(NamedTuple):
    """The signal's one-step moments, and the filtered state as a mixture of normals with one covariance."""

    f: Array
    q: Array
    centres: Array
    cov: Array
    noise: Array


class _System:
    """A `StateSpace` as seen by one particle. `owner` says which learned log sd scales each state's noise, or -1."""

    def __init__(self, space: StateSpace, owner: tuple[int, ...] | None) -> None:
        self.space, self.owner = space, owner
        self.transition, self.constant, self.varying = split_steps(space)
        inputs: Any = space.inputs or (None, None)
        self.constants, self.inputs = inputs

    def step(self, row: Row, m: Array, parameters: Array | None) -> Step:
        step = join_steps(self.constant, row.parts)
        if parameters is not None:
            step = step._replace(weight=jnp.exp(jnp.append(parameters, 0)[jnp.array(self.owner)]))
        bends = self.space.bends
        return step if bends is None else bends.evolve(step, m, self.constants, row.inputs)

    def evolve(self, row: Row, state: Array) -> Array:
        step = self.step(row, state, None)
        return self.transition.times(step.G, state) + (0 if step.drift is None else step.drift)

    def signal(self, row: Row, state: Array) -> Array:
        F, bends = join_steps(self.constant, row.parts).F, self.space.bends
        return (F * state).sum() if bends is None else bends.parts(state, F, self.constants, row.inputs).sum()


def _scrambled(x: Array) -> Array:
    """The finaliser of MurmurHash3: each input bit flips each output bit half the time."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def paired_normals(key: Array, count: int, size: int, dtype: Any) -> Array:
    """Standard normals in antithetic pairs, made in single precision from a twice-keyed hash of a counter.

    With `jax.random.normal`, the noise alone would cost more than all the rest of a bootstrap filter on CPU.
    """
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    bits = _scrambled(_scrambled(jnp.arange(-(-count // 2) * size, dtype=jnp.uint32) + first) ^ second)
    half = lax.erf_inv(((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1) * 2**0.5
    pairs = lax.optimization_barrier(half)[None] * jnp.array([[1], [-1]], jnp.float32)
    return pairs.reshape(-1, size)[:count].astype(dtype)


def _state_proposal(system: _System, law: Any, looks: bool) -> Proposal:
    space = system.space

    def weigh(signal: Array, row: Row) -> Array:
        return jnp.where(row.seen, law.log_prob(row.y, signal, row.size), 0)

    def foresee(key: Array, cloud: Cloud, row: Row) -> Foresight:
        # The noise is that of the core's evolution step for the cloud's own moments, so discounts work too.
        states, learned = cloud.particles["m"], cloud.particles.get("parameters")
        belief = Belief(*cloud_moments(cloud.weights, states), cloud.particles["noise"][0], cloud.particles["hold"][0])
        typical = None if learned is None else (cloud.weights[:, None] * learned).sum(0)
        step = system.step(row, belief.m, typical)
        prior, noise = predict(space, system.transition, step, belief)
        if space.bends is not None:
            step = space.bends.observe(step, prior, system.constants, row.inputs)
        f, q, _ = project(prior, step.F, step.offset)
        states = jax.vmap(system.evolve, (None, 0))(row, states)
        look = defensive(cloud.weights, weigh(jax.vmap(system.signal, (None, 0))(row, states), row)) if looks else None
        shared = {"f": f, "q": q, "noise": noise, "held": prior.noise, "weight": step.weight}
        return Foresight({"m": states} | ({} if learned is None else {"parameters": learned}), shared, look)

    def move(key: Array, particles: Any, shared: Any, row: Row) -> tuple[Any, Array]:
        states = particles["m"]
        w = matvec(psd_root(shared["noise"])[None], paired_normals(key, len(states), space.size, states.dtype))
        if "parameters" in particles:
            own = jax.vmap(lambda theta: system.step(row, states[0], theta).weight)(particles["parameters"])
            w = w * own / shared["weight"][None]
        moved = particles | {"m": states + w, "noise": shared["held"][None], "hold": ~row.seen[None]}
        return moved, weigh(jax.vmap(system.signal, (None, 0))(row, moved["m"]), row)

    return Proposal(foresee, move)


def _marginal_proposal(system: _System, law: Any) -> Proposal:
    """Fully adapted in `v`: weigh by the exact predictive density, then draw `v` from its posterior."""
    space, mixture = system.space, law.mixture

    def foresee(key: Array, cloud: Cloud, row: Row) -> Foresight:
        def advance(particle: Any) -> tuple[Belief, Array, Array, Array, Array]:
            step = system.step(row, particle["m"], particle.get("parameters"))
            prior, noise = predict(space, system.transition, step, Belief(*(particle[name] for name in Belief._fields)))
            if space.bends is not None:
                step = space.bends.observe(step, prior, system.constants, row.inputs)
            return prior, noise, *project(prior, step.F, step.offset)

        prior, noise, f, q, k = jax.vmap(advance)(cloud.particles)
        up, down, shift = law.rates(row.size)
        e = row.y - f
        if law.skewness is not None:
            e = e - shift * jnp.abs(jax.random.normal(key, f.shape, f.dtype))
        split = convolution.halves(e, q, up, down)
        mean, between = weighted_moments(cloud.weights, f)
        shared = {
            "f": mean,
            "q": between + (cloud.weights * q).sum(),
            "noise": weighted_moments(cloud.weights, noise)[0],
        }
        own = {"e": e, "q": q, "k": k, "below": split.weight[0], "depth": split.depth.T, "mass": split.log_mass}
        return Foresight(
            cloud.particles | prior._asdict() | {"own": own}, shared, jnp.where(row.seen, split.log_mass, 0)
        )

    def move(key: Array, particles: Any, shared: Any, row: Row) -> tuple[Any, Array]:
        particles, (first, second) = dict(particles), jax.random.split(key)
        own = particles.pop("own")
        q, scale = own["q"], law.scale * row.size
        side, u = jax.random.uniform(first, (2, *q.shape), q.dtype, minval=jnp.finfo(q.dtype).eps)
        gap = jnp.sqrt(q) * latent.normal_excess(u, jnp.where(side < own["below"], *own["depth"].T))
        v = latent.exponential_latent(second, gap / scale, mixture)
        h = jnp.where(row.seen, 1 / (q + mixture.B * v * scale**2), 0)
        prior = Belief(*(particles[name] for name in Belief._fields))
        belief = jax.vmap(correct)(prior, own["k"], (own["e"] - mixture.A * v * scale) * h, h)
        return particles | belief._replace(hold=jnp.full(q.shape, ~row.seen))._asdict(), jnp.where(
            row.seen, own["mass"], 0
        )

    return Proposal(foresee, move)


def first_cloud(key: Array, space: StateSpace, count: int, marginal: bool, parameters: Array | None) -> Cloud:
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


def cloud_belief(cloud: Cloud) -> Belief:
    particles = cloud.particles
    m, C = cloud_moments(cloud.weights, particles["m"])
    if "C" in particles:
        C = C + weighted_moments(cloud.weights, particles["C"])[0]
    return Belief(m, C, particles["noise"].mean(0), particles["hold"][0])


def filter_components(
    key: Array,
    space: StateSpace,
    law: Any,
    y: Array,
    size: Array,
    cloud: Cloud,
    first: Array,
    algorithm: str,
    owner: tuple[int, ...] | None = None,
    keep: bool = False,
) -> tuple[Cloud, Record]:
    """Filter from `cloud`, the first observation being number `first`. `keep` saves what `sample_backwards` needs."""
    system = _System(space, owner)
    if "C" in cloud.particles:
        proposal = _marginal_proposal(system, law)
    else:
        proposal = _state_proposal(system, law, algorithm in ("auxiliary", "liu_west"))
    if owner is not None:
        proposal = with_learning(proposal, 0.99)

    def summarise(key: Array, ahead: Foresight, before: Cloud, after: Cloud) -> Summary:
        shared = ahead.shared if owner is None else ahead.shared[0]
        if not keep:
            return Summary(shared["f"], shared["q"], None, None, None)
        belief = cloud_belief(after)
        chosen = after.particles["m"][systematic(jax.random.uniform(key, (), y.dtype), after.weights, _KEPT)]
        mean, cov = cloud_moments(jnp.full(_KEPT, 1 / _KEPT, y.dtype), chosen)
        between = cloud_moments(after.weights, after.particles["m"])[1]
        # Shrinking the kept means and widening their common covariance preserves the cloud's moments.
        shrink = _SHRINK * jnp.sqrt(jnp.minimum(1, (jnp.trace(between) + 1e-30) / (jnp.trace(cov) + 1e-30)))
        centres = belief.m[None] + shrink * (chosen - mean[None])
        return Summary(shared["f"], shared["q"], centres, belief.C - _SHRINK**2 * between, shared["noise"])

    values, seen = fill_missing(y)
    steps = jnp.arange(len(y))
    rows, active = (
        Row(system.varying, system.inputs, values, size, seen),
        None if space.length is None else steps < space.length,
    )
    return run(key, proposal, cloud, rows, first + steps, 0.0 if algorithm == "sis" else 0.5, summarise, active)


def sample_backwards(key: Array, space: StateSpace, kept: Summary, draws: int) -> tuple[Array, Array, Array]:
    """Backward sampling through the kept mixtures. Returns the signal's draws (T, draws), and the states' moments.

    Mixing normals, not points, gives the transition a density even where the evolution noise is singular.
    """
    system = _System(space, None)
    steps, dtype = len(kept.f), kept.f.dtype
    last = (steps if space.length is None else space.length) - 1
    rows = Row(system.varying, system.inputs, None, None, None)
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), (rows, kept.noise))

    def retreat(later: Array, inputs: tuple[Any, ...]) -> tuple[Array, Any]:
        t, row, (next_row, noise), centres, C = inputs
        keys = jax.random.split(jax.random.fold_in(key, t))
        G = jax.jacfwd(system.evolve, 1)(next_row, centres.mean(0))
        ahead, R = jax.vmap(system.evolve, (None, 0))(next_row, centres), matmul(matmul(G, C), G.T) + noise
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
        return states, (jax.vmap(system.signal, (None, 0))(row, states), *moments)

    inputs = (jnp.arange(steps), rows, following, kept.centres, kept.cov)
    return lax.scan(retreat, jnp.zeros((draws, space.size), dtype), inputs, reverse=True)[1]
