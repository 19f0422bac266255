"""Quantiles that move over time: dynamic quantile linear models, and the Bayesian dynamic models around them.

Only the names listed here are public. Each is imported when first used, so that `import dqlm_jax` is instant.
"""

import sys
from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

from dqlm_jax.base.collector import importing
from dqlm_jax.base.xla import enable_loop_kernels

__version__ = "0.2.0"

_HOMES = {
    "base.errors": ("FitWarning", "InputError"),
    "model.sums": ("Model",),
    "model.linear": ("Autoregressive", "Custom", "Transfer", "Trend"),
    "model.regression": ("Regression",),
    "model.factor": ("Factor",),
    "model.spline": ("Spline",),
    "model.holidays": ("Holidays",),
    "model.profile": ("Profile",),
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
    "fitting.front": ("fit",),
    "result.fit": ("Fit",),
    "loading": ("load",),
    "evaluation.search": ("Tuning", "tune"),
    "evaluation.backtesting": ("Backtest", "backtest"),
    "evaluation.comparison": ("compare",),
    "simulation": ("simulate",),
    "compose.losses": ("forecast_loss", "quantile_filter"),
    "compose.smoothing": ("quantile_smoother",),
    "compose.marginal": ("StateSpaceMarginal",),
    "compose.numpyro_models": ("observe", "sample_path"),
    "io.tables": ("read_table",),
    "io.wide": ("to_statsforecast",),
    "panel.fitting": ("PanelFit", "fit_panel"),
    "changepoint.analysis": ("ChangePoints", "changepoints"),
    "particle.custom": ("ParticleModel", "particle_filter", "particle_smoother"),
    "joint.fitting": ("JointFit", "fit_hierarchy", "fit_spatial"),
    "multivariate.tree": ("smooth_tree",),
    "multivariate.lattice": ("LatticeField",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

# Type checkers cannot read a computed `__all__`, and would take any misspelt name for one that is served late.
if TYPE_CHECKING:
    from dqlm_jax import datasets as datasets
    from dqlm_jax.base.errors import FitWarning as FitWarning
    from dqlm_jax.base.errors import InputError as InputError
    from dqlm_jax.changepoint.analysis import ChangePoints as ChangePoints
    from dqlm_jax.changepoint.analysis import changepoints as changepoints
    from dqlm_jax.compose.losses import forecast_loss as forecast_loss
    from dqlm_jax.compose.losses import quantile_filter as quantile_filter
    from dqlm_jax.compose.marginal import StateSpaceMarginal as StateSpaceMarginal
    from dqlm_jax.compose.numpyro_models import observe as observe
    from dqlm_jax.compose.numpyro_models import sample_path as sample_path
    from dqlm_jax.compose.smoothing import quantile_smoother as quantile_smoother
    from dqlm_jax.distributions.numpyro_laws import AsymmetricLaplace as AsymmetricLaplace
    from dqlm_jax.distributions.numpyro_laws import ExtendedAsymmetricLaplace as ExtendedAsymmetricLaplace
    from dqlm_jax.distributions.numpyro_laws import NormalGeneralizedLaplace as NormalGeneralizedLaplace
    from dqlm_jax.distributions.numpyro_laws import skewness_constraint as skewness_constraint
    from dqlm_jax.evaluation.backtesting import Backtest as Backtest
    from dqlm_jax.evaluation.backtesting import backtest as backtest
    from dqlm_jax.evaluation.comparison import compare as compare
    from dqlm_jax.evaluation.search import Tuning as Tuning
    from dqlm_jax.evaluation.search import tune as tune
    from dqlm_jax.fitting.front import fit as fit
    from dqlm_jax.io.tables import read_table as read_table
    from dqlm_jax.io.wide import to_statsforecast as to_statsforecast
    from dqlm_jax.joint.fitting import fit_hierarchy as fit_hierarchy
    from dqlm_jax.joint.fitting import fit_spatial as fit_spatial
    from dqlm_jax.joint.result import JointFit as JointFit
    from dqlm_jax.loading import load as load
    from dqlm_jax.model.events import Intervention as Intervention
    from dqlm_jax.model.events import Monitor as Monitor
    from dqlm_jax.model.factor import Factor as Factor
    from dqlm_jax.model.holidays import Holidays as Holidays
    from dqlm_jax.model.linear import Autoregressive as Autoregressive
    from dqlm_jax.model.linear import Custom as Custom
    from dqlm_jax.model.linear import Transfer as Transfer
    from dqlm_jax.model.linear import Trend as Trend
    from dqlm_jax.model.memory import Memory as Memory
    from dqlm_jax.model.nonlinear import Growth as Growth
    from dqlm_jax.model.nonlinear import Nonlinear as Nonlinear
    from dqlm_jax.model.profile import Profile as Profile
    from dqlm_jax.model.regression import Regression as Regression
    from dqlm_jax.model.seasonal import Seasonal as Seasonal
    from dqlm_jax.model.spline import Spline as Spline
    from dqlm_jax.model.sums import Model as Model
    from dqlm_jax.multivariate.lattice import LatticeField as LatticeField
    from dqlm_jax.multivariate.tree import smooth_tree as smooth_tree
    from dqlm_jax.panel.fitting import PanelFit as PanelFit
    from dqlm_jax.panel.fitting import fit_panel as fit_panel
    from dqlm_jax.particle.custom import ParticleModel as ParticleModel
    from dqlm_jax.particle.custom import particle_filter as particle_filter
    from dqlm_jax.particle.custom import particle_smoother as particle_smoother
    from dqlm_jax.result.fit import Fit as Fit
    from dqlm_jax.simulation import simulate as simulate
else:
    __all__ = ["datasets", *_HOME_OF]

    def __getattr__(name: str) -> object:
        if name == "datasets":
            return import_module("dqlm_jax.datasets")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'dqlm_jax' has no attribute {name!r}")
        with nullcontext() if (home := f"dqlm_jax.{_HOME_OF[name]}") in sys.modules else importing():
            return getattr(import_module(home), name)

    def __dir__() -> list[str]:
        return sorted(__all__)


enable_loop_kernels()
