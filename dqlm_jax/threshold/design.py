"""The still part of a model as a regression, beside a level that moves and weather that persists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.smoothing import VALUES_A_COEFFICIENT
from dqlm_jax.model.component import Columns
from dqlm_jax.model.sums import Model
from dqlm_jax.threshold.shrinkage import Support, support
from dqlm_jax.threshold.spectrum import Spectrum, cosines, from_cosines

_RIDGE = 1e-3
"""Every coefficient's prior is worth at least this many observations, so that collinear terms are harmless."""
_CONSTANT = 1e-10
"""A column that varies by under this share of its size is a constant, which the level has."""
_SOLVED, _MOST_STEPS = 1e-4, 12
"""Conjugate gradients stop at this share of the first score. Each round of a survey goes on from the last."""


@dataclass(frozen=True, eq=False)
class Design:
    """One row an observed time, with gaps closed up. Each column has mean 0 and variance 1."""

    X: Values
    means: Values
    """The columns' means before centring, in the same units."""
    groups: np.ndarray
    """The waves of one component share a label, and any other term has its own."""
    orders: np.ndarray
    owners: np.ndarray
    """The index of each term's component."""
    states: Values
    """The model's state at time 0 that a coefficient of 1 stands for, shape (state, term)."""
    ridge: Values
    """The observations that each coefficient's prior is worth."""

    @staticmethod
    def of(model: Model, t: np.ndarray, columns: Columns, jumps: Sequence[int] = (), noise: float = 0.0) -> Design:
        """At the positions `t`. The level may jump at each of `jumps`, by a term that belongs to no component.

        A penalised term keeps its prior, beside errors whose sd is `noise`. If that outweighs the data, it is left out.
        """
        X, states = [np.greater_equal.outer(t, jumps) * 1.0], [np.zeros((model.size, len(jumps)))]
        orders, owners, start = [0] * len(jumps), [-1] * len(jumps), 0
        priors = [np.inf] * len(jumps)
        for index, part in enumerate(model):
            if (terms := part.terms(t, columns)) is not None:
                X.append(terms.design)
                states.append(np.pad(terms.states, [(start, model.size - start - part.size), (0, 0)]))
                orders += terms.orders.tolist()
                owners += [index] * len(terms.orders)
                priors += [np.inf] * len(terms.orders) if terms.sds is None else terms.sds.tolist()
            start += part.size
        raw = np.hstack(X)
        used = raw.std(0) > _CONSTANT * np.abs(raw).max(0)
        used[used] = np.array(priors)[used] * raw.std(0)[used] > noise / np.sqrt(len(t))
        used &= (used & np.isinf(priors)).sum() + 1 <= len(t) / VALUES_A_COEFFICIENT
        # The waves go last, so that they are not credited with a regressor's effect or a holiday's.
        used = np.flatnonzero(used)[np.argsort(np.array(orders)[used] > 0, kind="stable")]
        raw, order, owner = raw[:, used], np.array(orders, int)[used], np.array(owners, int)[used]
        groups, means, sds = np.where(order > 0, owner, -1 - np.arange(len(order))), raw.mean(0), raw.std(0)
        ridge = np.maximum((noise / (np.array(priors)[used] * sds)) ** 2, _RIDGE)
        return Design((raw - means) / sds, means / sds, groups, order, owner, np.hstack(states)[:, used] / sds, ridge)

    def only(self, terms: np.ndarray) -> Design:
        parts = (self.X, self.means, self.groups, self.orders, self.owners, self.states, self.ridge)
        return Design(*(part[..., terms] for part in parts))

    def support(self, regression: Regression, estimates: Values, power: Values) -> Support:
        """Each term is judged by what it adds to those before it. Over part of a cycle, any can mimic the rest."""
        root = regression.root
        added, variances = root.T @ estimates / np.diag(root), power / np.diag(root) ** 2
        return support(added, variances, self.groups, np.maximum(self.orders, 1))


@dataclass(frozen=True, eq=False)
class Weighted:
    """A design under weights of mean 1, in cosine terms."""

    design: Design
    weights: Values

    @cached_property
    def centre(self) -> Values:
        return np.asarray(self.weights @ self.design.X / len(self.weights))

    @cached_property
    def X(self) -> Values:
        """Centred, so that the level is independent of the coefficients."""
        return self.design.X - self.centre

    @cached_property
    def terms(self) -> Values:
        return cosines(self.X * np.sqrt(self.weights)[:, None])

    @cached_property
    def left(self) -> Values:
        """The share of each cosine term that the regression leaves."""
        return np.asarray(np.clip(1 - np.einsum("ki,ki->k", self.terms @ self.alone.inverse, self.terms), 0, 1))

    @cached_property
    def alone(self) -> Regression:
        """With no level to take any of it."""
        return self.beside(np.zeros(len(self.weights)))

    def beside(self, kept: Values) -> Regression:
        """Beside a level that takes these shares of the cosine terms."""
        weighted = self.terms * (1 - kept)[:, None]
        information = weighted.T @ self.terms + np.diag(self.design.ridge)
        inverse = np.asarray(np.linalg.inv(information), float)
        return Regression(information, inverse, weighted * self.terms / np.diag(information))

    def solved(
        self, y: Values, kept: Values, regression: Regression, taken: Values | float = 0.0
    ) -> tuple[Values, Values]:
        """The level, and the step from the coefficients that were `taken` from `y`, by conjugate gradients.

        Under even weights the first step is exact.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        count, X, root = len(y), self.X, np.sqrt(kept)

        def scores(values: Values) -> Values:
            return np.append(root * cosines(self.weights * values), X.T @ (self.weights * values))

        def normal(at: Values) -> Values:
            penalty = np.append((1 - kept) * at[:count], self.design.ridge * at[count:])
            return np.asarray(scores(from_cosines(root * at[:count]) + X @ at[count:]) + penalty)

        def roughly(score: Values) -> Values:
            step = regression.inverse @ (score[count:] - self.terms.T @ (root * score[:count]))
            return np.append(score[:count] - root * (self.terms @ step), step)

        system, inverse = (LinearOperator((count + X.shape[1],) * 2, f, dtype=float) for f in (normal, roughly))
        pull = scores(y - y.mean()) - np.append(np.zeros(count), (self.design.ridge - _RIDGE) * taken)
        at = cg(system, pull, rtol=_SOLVED, maxiter=_MOST_STEPS, M=inverse)[0]
        return y.mean() + from_cosines(root * at[:count]), at[count:]

    def spectrum(self, series: Values, still: float) -> Spectrum:
        """Of a series that the regression has been taken from."""
        return Spectrum.of(cosines(series), self.left, still)


class Regression(NamedTuple):
    information: Values
    """The coefficients' precision under independent errors of variance 1."""
    inverse: Values
    reach: Values
    """How much of each coefficient's error comes from each cosine term, shape (cosine term, coefficient)."""

    @property
    def root(self) -> Values:
        return np.asarray(np.linalg.cholesky(self.information), float)

    def power(self, weather: Values) -> Values:
        """For each coefficient, the variance of independent errors that would disturb it as much as this weather."""
        return np.asarray(np.maximum(weather @ self.reach, weather.min()))

    def variances(self, power: Values) -> Values:
        return np.asarray(power * np.diag(self.inverse))

    def penalty(self, kept: Values) -> Values:
        """What to add to the information, so that about these shares of the estimates are kept."""
        return np.diag((1 / np.clip(kept, 1e-9, 1) - 1) * np.diag(self.root) ** 2)

    def shrunk(self, estimates: Values, kept: Values) -> Values:
        return np.asarray(np.linalg.solve(self.information + self.penalty(kept), self.information @ estimates), float)
