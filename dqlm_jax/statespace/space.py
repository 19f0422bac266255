"""The system matrices, and the evolution step that every filter shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, matmul, matvec, outer
from dqlm_jax.base.trees import pytree, static

if TYPE_CHECKING:
    from jaxtyping import Float, Int


@pytree
class StateSpace:
    """A linear state equation. `F`, `G` and `W` may have a leading time axis.

    With `F` of shape (T or 1, N, p), each time has N observations, independent given the state.
    """

    F: Float[Array, "*T p"]
    G: Float[Array, "*T p p"]
    W: Float[Array, "*T p p"]
    m0: Float[Array, " p"]
    C0: Float[Array, "p p"]
    discount: Float[Array, "p p"] | None = None
    """`1/δ - 1` within each discounted block, 0 elsewhere. It multiplies `G C G'` to give more noise."""
    ceiling: Float[Array, " p"] | None = None
    """Discounting stops for a state whose variance has reached this."""
    weight: Float[Array, "T p"] | None = None
    """Multiplies the sd of the noise."""
    inflation: Float[Array, " T"] | None = None
    """Multiplies the whole prior covariance `R`."""
    drift: Float[Array, "T p"] | None = None
    offset: Float[Array, " T"] | None = None
    length: Int[Array, ""] | None = None
    """Steps past this are padding, and leave the last belief as it is."""
    bands: tuple[int, ...] | None = static(None)
    """The diagonals of `G` that can be non-zero, if known."""
    bends: Any = static(None)
    """For a nonlinear model, the hooks that linearise each step; see `forward`."""
    inputs: Any = None
    """What those hooks need: a pair of constant and time-varying pytrees."""

    @property
    def size(self) -> int:
        return self.m0.shape[0]


class Belief(NamedTuple):
    """What is known about the state after some step."""

    m: Array
    C: Array
    noise: Array
    """The noise that discounting added at that step."""
    hold: Array
    """True if nothing was observed then. The next step reuses `noise`, so that a discount does not
    compound over a gap or a forecast horizon (West and Harrison, section 6.3)."""


class Sites(NamedTuple):
    """Gaussian stand-ins for the observations: `exp(shift · x - precision · x² / 2)` in the signal `x`."""

    precision: Array
    shift: Array


class Step(NamedTuple):
    """The parts of a `StateSpace` at one time; `None` where a part is absent."""

    F: Any
    G: Any
    W: Any
    weight: Any
    inflation: Any
    drift: Any
    offset: Any


def initial(space: StateSpace) -> Belief:
    return Belief(space.m0, space.C0, jnp.zeros_like(space.C0), jnp.asarray(False))


def _shifted(A: Array, k: int) -> Array:
    """Row `i` of the result is row `i + k` of `A`, or zero."""
    return lax.pad(A, jnp.zeros((), A.dtype), [(-k, k, 0)] + [(0, 0, 0)] * (A.ndim - 1)) if k else A


class Transition(NamedTuple):
    """Multiplication by `G`. Components give it few diagonals, and using them makes a step O(p²), not O(p³)."""

    bands: tuple[int, ...] | None

    @staticmethod
    def of(space: StateSpace, transposed: bool = False) -> Transition:
        bands, size = space.bands, space.size
        if bands is None or space.bends is not None or size <= 4 or len(bands) > max(4, size // 3):
            return Transition(None)
        return Transition(tuple(-k for k in bands) if transposed else bands)

    def pack(self, G: Array) -> Array:
        """`G` in the form that the other methods take."""
        if self.bands is None:
            return G
        picks = (jnp.eye(G.shape[-1], k=k, dtype=bool).reshape((1,) * (G.ndim - 2) + G.shape[-2:]) for k in self.bands)
        return jnp.stack([jnp.where(pick, G, 0).sum(-1) for pick in picks], axis=-2)

    def times(self, G: Array, A: Array) -> Array:
        """`G A`, for a vector or a matrix."""
        if self.bands is None:
            return matvec(G, A) if A.ndim == 1 else matmul(G, A)
        return ((G if A.ndim == 1 else G[:, :, None]) * jnp.stack([_shifted(A, k) for k in self.bands])).sum(0)

    def sandwich(self, G: Array, C: Array) -> Array:
        """`G C G'`, for a symmetric `C`."""
        return self.times(G, self.times(G, C).T)


def split_steps(space: StateSpace, transposed: bool = False) -> tuple[Transition, Step, Step]:
    """The transition, and the parts that are constant and that vary, ready for a scan."""
    transition = Transition.of(space, transposed)
    G = transition.pack(jnp.swapaxes(space.G, -1, -2) if transposed else space.G)
    single = space.F.ndim == 3 and space.F.shape[0] == 1
    parts = Step(
        space.F[0] if single else space.F, G, space.W, space.weight, space.inflation, space.drift, space.offset
    )
    varies = Step(space.F.ndim > 1 and not single, G.ndim == 3, space.W.ndim == 3, True, True, True, True)
    constant = Step(*(None if v else part for part, v in zip(parts, varies, strict=True)))
    return transition, constant, Step(*(part if v else None for part, v in zip(parts, varies, strict=True)))


def join_steps(constant: Step, varying: Step) -> Step:
    return Step(*(c if v is None else v for c, v in zip(constant, varying, strict=True)))


def predict(space: StateSpace, transition: Transition, step: Step, belief: Belief) -> tuple[Belief, Array]:
    """Evolve a belief by one step. Also returns the covariance of all the noise that was added."""
    a = transition.times(step.G, belief.m)
    if step.drift is not None:
        a = a + step.drift
    P = transition.sandwich(step.G, belief.C)
    W, noise = step.W, belief.noise
    if space.discount is not None or step.inflation is not None or P.dtype != jnp.float64:
        P = (P + P.T) / 2  # a discount would multiply any rounding asymmetry at every step
    if space.discount is not None:
        fresh = space.discount * P
        if space.ceiling is not None:
            room = jnp.clip(2 - 2 * diagonal(P) / space.ceiling, 0, 1)
            fresh = fresh * outer(room, room)
        noise = jnp.where(belief.hold, noise, fresh)
        W = W + noise
    if step.weight is not None:
        W = W * outer(step.weight, step.weight)
    if step.inflation is not None:
        W = W + (step.inflation - 1) * (P + W)
    return Belief(a, P + W, noise, belief.hold), W


def project(belief: Belief, F: Array, offset: Array | None) -> tuple[Array, Array, Array]:
    """The signal's mean `f` and variance `q`, and `k`."""
    k = matvec(belief.C, F)
    f = (F * belief.m).sum()
    q = jnp.maximum((F * k).sum(), jnp.finfo(k.dtype).tiny ** 0.25)
    return (f if offset is None else f + offset), q, k


def correct(belief: Belief, k: Array, g: Array, h: Array) -> Belief:
    return belief._replace(m=belief.m + k * g, C=belief.C - h * outer(k, k))


def site_update(site: Sites, f: Array, q: Array) -> tuple[Array, Array]:
    """The score and curvature of a Gaussian site."""
    kept = 1 / (1 + site.precision * q)
    return (site.shift - site.precision * f) * kept, site.precision * kept


def matching_site(f: Array, q: Array, g: Array, h: Array) -> Sites:
    """The inverse of `site_update`: the site that has this effect on `N(f, q)`."""
    kept = jnp.maximum(1 - h * q, 4 * jnp.finfo(q.dtype).eps)
    return Sites(h / kept, (g + h * f) / kept)
