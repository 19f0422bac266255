"""Quantiles that move over time: dynamic quantile linear models, and the Bayesian dynamic models around them.

Only the names listed here are public. Each is imported when first used, so that `import dqlm_jax` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dqlm_jax.base.xla import enable_loop_kernels

__version__ = "0.1.0"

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

__all__ = ["datasets", *_HOME_OF]  # noqa: PLE0604

#STUBS


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("dqlm_jax.datasets")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dqlm_jax' has no attribute {name!r}")
    return getattr(import_module(f"dqlm_jax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


enable_loop_kernels()
