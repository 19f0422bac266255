"""`dq.load`, for every kind of result that can be saved."""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqlm_jax.base.errors import InputError
from dqlm_jax.io import container

if TYPE_CHECKING:
    from dqlm_jax.model.component import Component
    from dqlm_jax.model.sums import Model
    from dqlm_jax.result.fit import Fit

_HOMES = {"fit": "result.fit", "joint": "joint.saving", "changepoints": "changepoint.saving"}
"""For each kind that a file may name, the module whose `restored(tree, model)` builds it."""


def load(path: str | os.PathLike[str], model: Model | Component | None = None) -> Fit | Any:
    """Read a saved `Fit`, `JointFit` or `ChangePoints`, of this release or an earlier one.

    Args:
        path: A file that `save` or a command wrote.
        model: Files hold no code, so a `Nonlinear` component takes its functions from this.

    Examples:
        >>> nile = dq.datasets.nile()
        >>> dq.fit(nile[:90]).save("nile.nc")
        >>> len(dq.load("nile.nc").update(nile[90:]).y)
        100
    """
    tree = container.read(path)
    try:
        return import_module(f"dqlm_jax.{_HOMES[tree.get('kind', 'fit')]}").restored(tree, model)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, AssertionError) as error:
        raise InputError(
            f"{path} is damaged: its contents are not those of a saved fit. Save the fit again."
        ) from error
