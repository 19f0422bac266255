"""The system matrices, and the evolution step that every filter shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import diagonal, matmul, matvec, outer
from dqlm_jax.base.trees import pytree, static

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_DENSE_UP_TO, _FEW_BANDS, _STATES_A_BAND = 4, 4, 3
"""Bands save work only past this many states, and if they are this few or at most one to this many states."""
_FADE = 2
"""Discounting fades out from half the ceiling. A sudden stop would make the likelihood jump with the discount."""


class Linearisation(Protocol):
    """A nonlinear model's hooks. Each returns the step linearised about the current mean.

    `constants` and `x` are the first of `StateSpace.inputs` and this time's slice of the second. Their types are
    each implementation's own.
    """

    def evolve(self, step: Step, m: Array, constants: Any, x: Any, /) -> Step: ...

    def observe(self, step: Step, belief: Belief, constants: Any, x: Any, /) -> Step: ...


@pytree
class StateSpace:
    """A linear state equation. `F`, `G` and `W` may have a leading time axis.

    With `F` of shape (T or 1, N, p), each time has N observations, independent given the state.
    """

    F: Float[Array, " p"] | Float[Array, "#T *N p"]
    G: Float[Array, "p p"] | Float[Array, "T p p"]
    W: Float[Array, "p p"] | Float[Array, "T p p"]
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
    offset: Float[Array, "T *N"] | None = None
    length: Int[Array, ""] | None = None
    """Steps past this are padding, and leave the last belief as it is."""
    bands: tuple[int, ...] | None = static(None)
    """The diagonals of `G` that can be non-zero, if known."""
    bends: Linearisation | None = static(None)
    """For a nonlinear model, the hooks that linearise each step."""
    inputs: tuple[Any, Any] | None = None
    """What those hooks need: a pair of constant and time-varying pytrees."""

    @property
    def size(self) -> int:
        return self.m0.shape[0]


TIMED = {"F": 2, "G": 3, "W": 3, "weight": 2, "inflation": 1, "drift": 2, "offset": 1}
"""The axes that a field of one series' `StateSpace` has if it varies over time."""


class Belief(NamedTuple):
    """What is known about the state after some step."""

    m: Float[Array, "*batch p"]
    C: Float[Array, "*batch p p"]
    noise: Float[Array, "*batch p p"]
    """The noise that discounting added at that step."""
    hold: Bool[Array, "*batch"]
    """True if nothing was observed then. The next step reuses `noise`, so that a discount does not
    compound over a gap or a forecast horizon (West and Harrison, section 6.3)."""


class Sites(NamedTuple):
    """Gaussian stand-ins for the observations: `exp(shift · x - precision · x² / 2)` in the signal `x`."""

    precision: Float[Array, "T *N"] | Float[Array, ""]
    shift: Float[Array, "T *N"] | Float[Array, ""]


class Step(NamedTuple):
    """The parts of a `StateSpace` at one time; `None` where a part is absent."""

    F: Float[Array, "*N p"]
    G: Float[Array, "rows p"]
    """As `Transition.pack` gives it."""
    W: Float[Array, "p p"]
    weight: Float[Array, " p"] | None
    inflation: Float[Array, ""] | None
    drift: Float[Array, " p"] | None
    offset: Float[Array, "*N"] | None


Parts: TypeAlias = tuple[Array | None, ...]
"""Some of the fields of a `Step`, with `None` in place of the others."""


def initial(space: StateSpace) -> Belief:
    return Belief(space.m0, space.C0, jnp.zeros_like(space.C0), jnp.asarray(False))


def _shifted(A: Float[Array, "p *columns"], k: int) -> Float[Array, "p *columns"]:
    """Row `i` of the result is row `i + k` of `A`, or zero."""
    return lax.pad(A, jnp.zeros((), A.dtype), [(-k, k, 0)] + [(0, 0, 0)] * (A.ndim - 1)) if k else A


class Transition(NamedTuple):
    """Multiplication by `G`. Components give it few diagonals, and using them makes a step O(p²), not O(p³)."""

    bands: tuple[int, ...] | None

    @staticmethod
    def of(space: StateSpace, transposed: bool = False) -> Transition:
        bands, size, most = space.bands, space.size, max(_FEW_BANDS, space.size // _STATES_A_BAND)
        if bands is None or space.bends is not None or size <= _DENSE_UP_TO or len(bands) > most:
            return Transition(None)
        return Transition(tuple(-k for k in bands) if transposed else bands)

    def pack(self, G: Float[Array, "*batch p p"]) -> Float[Array, "*batch rows p"]:
        """`G` in the form that the other methods take."""
        if self.bands is None:
            return G
        picks = (jnp.eye(G.shape[-1], k=k, dtype=bool).reshape((1,) * (G.ndim - 2) + G.shape[-2:]) for k in self.bands)
        return jnp.stack([jnp.where(pick, G, 0).sum(-1) for pick in picks], axis=-2)

    def times(self, G: Float[Array, "rows p"], A: Float[Array, "p *columns"]) -> Float[Array, "p *columns"]:
        """`G A`, for a vector or a matrix."""
        if self.bands is None:
            return matvec(G, A) if A.ndim == 1 else matmul(G, A)
        return ((G if A.ndim == 1 else G[:, :, None]) * jnp.stack([_shifted(A, k) for k in self.bands])).sum(0)

    def sandwich(self, G: Float[Array, "rows p"], C: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """`G C G'`, for a symmetric `C`."""
        return self.times(G, self.times(G, C).T)


def split_steps(space: StateSpace, transposed: bool = False) -> tuple[Transition, Parts, Parts]:
    """The transition, and the parts that are constant and that vary, ready for a scan."""
    transition = Transition.of(space, transposed)
    G = transition.pack(jnp.swapaxes(space.G, -1, -2) if transposed else space.G)
    single = space.F.ndim == 3 and space.F.shape[0] == 1
    parts = (space.F[0] if single else space.F, G, space.W, space.weight, space.inflation, space.drift, space.offset)
    varies = (space.F.ndim > 1 and not single, G.ndim == 3, space.W.ndim == 3, True, True, True, True)
    constant = tuple(None if v else part for part, v in zip(parts, varies, strict=True))
    return transition, constant, tuple(part if v else None for part, v in zip(parts, varies, strict=True))


def join_steps(constant: Parts, varying: Parts) -> Step:
    F, G, W, *optional = (c if v is None else v for c, v in zip(constant, varying, strict=True))
    assert F is not None and G is not None and W is not None
    return Step(F, G, W, *optional)


def predict(
    space: StateSpace, transition: Transition, step: Step, belief: Belief
) -> tuple[Belief, Float[Array, "p p"]]:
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
            room = jnp.clip(_FADE - _FADE * diagonal(P) / space.ceiling, 0, 1)
            fresh = fresh * outer(room, room)
        noise = jnp.where(belief.hold, noise, fresh)
        W = W + noise
    if step.weight is not None:
        W = W * outer(step.weight, step.weight)
    if step.inflation is not None:
        W = W + (step.inflation - 1) * (P + W)
    return Belief(a, P + W, noise, belief.hold), W


def narrow(
    C: Float[Array, "p p *lanes"], k: Float[Array, "p *lanes"], h: Float[Array, "*lanes"]
) -> Float[Array, "p p *lanes"]:
    """The covariance after an observation of curvature `h`. Further axes are problems side by side."""
    return C - h * (k[:, None] * k[None])


def project(
    belief: Belief, F: Float[Array, " p"], offset: Float[Array, ""] | None
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, " p"]]:
    """The signal's mean `f` and variance `q`, and `k`."""
    k = matvec(belief.C, F)
    f = (F * belief.m).sum()
    q = jnp.maximum((F * k).sum(), jnp.finfo(k.dtype).tiny ** 0.25)
    return (f if offset is None else f + offset), q, k


def correct(belief: Belief, k: Float[Array, " p"], g: Float[Array, ""], h: Float[Array, ""]) -> Belief:
    return belief._replace(m=belief.m + k * g, C=narrow(belief.C, k, h))


def site_update(
    site: Sites, f: Float[Array, "*#each"], q: Float[Array, "*#each"]
) -> tuple[Float[Array, "*#each"], Float[Array, "*#each"]]:
    """The score and curvature of a Gaussian site."""
    kept = 1 / (1 + site.precision * q)
    return (site.shift - site.precision * f) * kept, site.precision * kept


def matching_site(
    f: Float[Array, "*#each"], q: Float[Array, "*#each"], g: Float[Array, "*#each"], h: Float[Array, "*#each"]
) -> Sites:
    """The inverse of `site_update`: the site that has this effect on `N(f, q)`."""
    kept = jnp.maximum(1 - h * q, 4 * jnp.finfo(q.dtype).eps)
    return Sites(h / kept, (g + h * f) / kept)
