"""The laws of an observation under the classical families, as SciPy distributions in standardised units."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from dqlm_jax.base.devices import Placement, padded_length
from dqlm_jax.classical import families
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.model.layout import pad_rows

_EXACT_COUNTS = 4096


class _Mapped:
    """The law of `forward(X)` for a monotone map. Its moments may not exist, and are left undefined."""

    def __init__(self, base: Any, forward: Any, backward: Any, rising: bool) -> None:
        self.base, self.forward, self.backward, self.rising = base, forward, backward, rising

    def ppf(self, u: Any) -> np.ndarray:
        return self.forward(np.minimum(self.base.ppf(u if self.rising else 1 - u), 700))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.base.cdf(self.backward(y)) if self.rising else self.base.sf(self.backward(y))

    def stats(self) -> tuple[Any, Any]:
        if self.rising:
            return np.nan, np.nan
        values = self.ppf((np.arange(200)[:, None] + 0.5) / 200)
        return values.mean(0), values.var(0)


class _Counts:
    """A count law that SciPy inverts too slowly: its mass is summed for all times at once.

    Past a few thousand, a continuous law of like moments takes over.
    """

    def __init__(self, family: Any, arguments: tuple[Any, ...], smooth: Any) -> None:
        self.family, self.arguments, self.smooth = family, np.broadcast_arrays(*arguments), smooth

    def _walk(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least count whose CDF reaches `u` or that reaches `y`, and its CDF; NaN where that lies too far out."""
        count, total, open_ = (
            np.full(len(u), np.nan),
            np.zeros(len(u)),
            np.flatnonzero(np.fmin(self.smooth.ppf(u), y) < _EXACT_COUNTS / 2),
        )
        for first in range(0, _EXACT_COUNTS, 64):
            k = first + np.arange(64)[:, None]
            cdf = total[open_] + self.family.pmf(k, *(part[open_] for part in self.arguments)).cumsum(0)
            reached = (cdf >= u[open_] - 1e-12) | (k >= y[open_])
            done, row = reached.any(0), np.where(reached.any(0), reached.argmax(0), -1)
            count[open_[done]], total[open_] = first + row[done], cdf[row, np.arange(len(open_))]
            if not len(open_ := open_[~done]):
                break
        return count, total

    def ppf(self, u: Any) -> np.ndarray:
        u = np.broadcast_to(u, self.arguments[0].shape)
        count = self._walk(u, np.full(len(u), np.inf))[0]
        return np.where(np.isnan(count), np.rint(self.smooth.ppf(u)), count)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        count, total = self._walk(np.full(len(y), 2.0), y)
        return np.where(y < 0, 0, np.where(np.isnan(count), self.smooth.cdf(y + 0.5), total))

    def stats(self) -> tuple[Any, Any]:
        return self.family.stats(*self.arguments)


def _pareto_or_beta(law: Any, base: Any) -> _Mapped:
    if isinstance(law, families.Pareto):
        return _Mapped(base, lambda x: law.minimum * np.exp(x), lambda y: np.log(y / law.minimum), True)
    return _Mapped(base, lambda x: np.exp(-x), lambda y: -np.log(y), False)


def response(law: Any, signal: np.ndarray) -> np.ndarray:
    """The parameter that the signal is the link of."""
    return special.expit(signal) if isinstance(law, families.Binomial) else np.exp(np.minimum(signal, 300))


def conditional(law: Any, signal: np.ndarray, size: np.ndarray) -> Any:
    """The law of an observation given the signal."""
    if isinstance(law, Student):
        return stats.t(law.df, signal, law.scale * size)
    if hasattr(law, "scale"):
        return stats.norm(signal, np.sqrt(law.variance(signal, size)) if isinstance(law, Normal) else law.scale * size)
    value = response(law, np.clip(signal, -30, 30) if not isinstance(law, families.Gamma) else signal)
    if isinstance(law, families.Poisson):
        return stats.poisson(np.minimum(value * size, 1e9))
    if isinstance(law, families.Binomial):
        return stats.binom(np.rint(size).astype(int), value)
    if isinstance(law, families.NegativeBinomial):
        return stats.nbinom(law.shape, law.shape / (law.shape + value))
    if isinstance(law, families.Gamma):
        return stats.gamma(law.shape, scale=value / law.shape)
    return _pareto_or_beta(law, stats.expon(scale=1 / value))


def draw_from(law: Any, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return law.rvs(shape, random_state=rng) if hasattr(law, "rvs") else law.ppf(rng.random(shape))


def _conjugate(law: Any, f: Any, q: Any) -> Any:
    return law.conjugate(f, q)


def predictive(law: Any, f: np.ndarray, q: np.ndarray, size: np.ndarray, learned: dict[str, Any]) -> Any:
    """The law of an observation whose signal has mean `f` and variance `q`."""
    if isinstance(law, Student):
        return stats.t(law.df, f, np.sqrt((law.scale * size) ** 2 + q * max(1 - 2 / law.df, 0.2)))
    if hasattr(law, "scale"):
        noise = law.variance(f, size) if isinstance(law, Normal) else (law.scale * size) ** 2
        if "dof" in learned:
            return stats.t(learned["dof"], f, np.sqrt(learned["ratio"] * (q + noise)))
        return stats.norm(f, np.sqrt(q + noise))
    rows = padded_length(len(f))
    # Past a variance of 100 on the link scale a forecast says nothing, and its conjugate prior underflows.
    r, s = (
        part[: len(f)]
        for part in Placement().run(_conjugate, law, pad_rows(f, rows), pad_rows(np.minimum(q, 100), rows))
    )
    if isinstance(law, families.Binomial):
        n = np.rint(size).astype(int)
        weight = np.maximum(n * (r + s + 1) / (r + s + n) - 1, 1e-3) / (r + s)
        return _Counts(stats.betabinom, (n, r, s), stats.beta(r * weight, s * weight, scale=n))
    if isinstance(law, families.NegativeBinomial):
        shape = 1 / ((1 + 1 / r) * (1 + 1 / law.shape + s / (law.shape * r)) - 1)
        return _Counts(
            _beta_negative_binomial, (law.shape, s, r), stats.betaprime(shape, s, scale=law.shape * r / shape)
        )
    if isinstance(law, families.Poisson):
        return stats.nbinom(r, np.clip(special.expit(s - np.log(size)), 1e-14, 1 - 1e-16))
    if isinstance(law, families.Gamma):
        return stats.betaprime(law.shape, r, scale=np.exp(s) / law.shape)
    return _pareto_or_beta(law, stats.lomax(r, scale=np.exp(s)))


class _beta_negative_binomial:
    """SciPy's `betanbinom` takes only a whole shape."""

    @staticmethod
    def pmf(k: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(special.betaln(a + n, b + k) - special.betaln(a, b) - special.betaln(n, k + 1) - np.log(n + k))

    @staticmethod
    def stats(n: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = n * b * (n + a - 1) * (a + b - 1) / ((a - 2) * (a - 1) ** 2)
        return np.where(a > 1, n * b / (a - 1), np.inf), np.where(a > 2, variance, np.inf)
