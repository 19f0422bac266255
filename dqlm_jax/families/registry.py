"""Every family, by the name that `likelihood=` takes."""

from dqlm_jax.families.al import AlFamily
from dqlm_jax.families.beta import BetaFamily
from dqlm_jax.families.binomial import BinomialFamily
from dqlm_jax.families.common.family import Family
from dqlm_jax.families.exal import ExalFamily
from dqlm_jax.families.gamma import GammaFamily
from dqlm_jax.families.negative_binomial import NegativeBinomialFamily
from dqlm_jax.families.normal import NormalFamily
from dqlm_jax.families.pareto import ParetoFamily
from dqlm_jax.families.poisson import PoissonFamily
from dqlm_jax.families.student import StudentFamily

_ALL: tuple[type[Family], ...] = (
    AlFamily,
    ExalFamily,
    NormalFamily,
    StudentFamily,
    PoissonFamily,
    BinomialFamily,
    NegativeBinomialFamily,
    GammaFamily,
    ParetoFamily,
    BetaFamily,
)
FAMILIES = {family.name: family for family in _ALL}
DEFAULT = AlFamily.name


def quantile_families() -> list[str]:
    return [name for name, family in FAMILIES.items() if family.for_quantiles]
