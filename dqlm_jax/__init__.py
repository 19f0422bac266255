"""Quantiles that move over time: dynamic quantile linear models, and the Bayesian dynamic models around them.

Only the names listed here are public. Each is imported when first used, so that `import dqlm_jax` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqlm_jax.base.xla import enable_loop_kernels

__version__ = "0.2.0"

_HOMES = {
    "base.errors": ("FitWarning", "InputError"),
    "model.component": ("Model",),
    "model.linear": ("Autoregressive", "Custom", "Regression", "Transfer", "Trend"),
    "model.seasonal": ("Seasonal",),
    "model.memory": ("Memory",),
    "model.nonlinear": ("Growth", "Nonlinear"),
    "model.events": ("Intervention", "Monitor"),
    "distributions.numpyro_laws": (
        "AsymmetricLaplace",
        "ExtendedAsymmetricLaplace",
        "NormalGeneralizedLaplace",
        "skewness_constraint",
    ),
    "fitting": ("fit",),
    "result.fit": ("Fit", "load"),
    "evaluation.search": ("Tuning", "tune"),
    "evaluation.backtesting": ("Backtest", "backtest"),
    "evaluation.comparison": ("compare",),
    "simulation": ("simulate",),
    "compose.losses": ("forecast_loss", "quantile_filter"),
    "compose.numpyro_models": ("StateSpaceMarginal", "observe", "sample_path"),
    "io.tables": ("read_table",),
    "panel.fitting": ("PanelFit", "fit_panel"),
    "changepoint.analysis": ("ChangePoints", "changepoints"),
    "particle.custom": ("ParticleModel", "particle_filter", "particle_smoother"),
    "joint.fitting": ("JointFit", "fit_hierarchy", "fit_spatial"),
    "multivariate.tree": ("smooth_tree",),
    "multivariate.lattice": ("LatticeField",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["datasets", *_HOME_OF]

if TYPE_CHECKING:
    from dqlm_jax import datasets
    from dqlm_jax.base.errors import FitWarning, InputError
    from dqlm_jax.changepoint.analysis import ChangePoints, changepoints
    from dqlm_jax.compose.losses import forecast_loss, quantile_filter
    from dqlm_jax.compose.numpyro_models import StateSpaceMarginal, observe, sample_path
    from dqlm_jax.distributions.numpyro_laws import (
        AsymmetricLaplace,
        ExtendedAsymmetricLaplace,
        NormalGeneralizedLaplace,
        skewness_constraint,
    )
    from dqlm_jax.evaluation.backtesting import Backtest, backtest
    from dqlm_jax.evaluation.comparison import compare
    from dqlm_jax.evaluation.search import Tuning, tune
    from dqlm_jax.fitting import fit
    from dqlm_jax.io.tables import read_table
    from dqlm_jax.joint.fitting import JointFit, fit_hierarchy, fit_spatial
    from dqlm_jax.model.component import Model
    from dqlm_jax.model.events import Intervention, Monitor
    from dqlm_jax.model.linear import Autoregressive, Custom, Regression, Transfer, Trend
    from dqlm_jax.model.memory import Memory
    from dqlm_jax.model.nonlinear import Growth, Nonlinear
    from dqlm_jax.model.seasonal import Seasonal
    from dqlm_jax.multivariate.lattice import LatticeField
    from dqlm_jax.multivariate.tree import smooth_tree
    from dqlm_jax.panel.fitting import PanelFit, fit_panel
    from dqlm_jax.particle.custom import ParticleModel, particle_filter, particle_smoother
    from dqlm_jax.result.fit import Fit, load
    from dqlm_jax.simulation import simulate


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("dqlm_jax.datasets")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dqlm_jax' has no attribute {name!r}")
    return getattr(import_module(f"dqlm_jax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


enable_loop_kernels()
