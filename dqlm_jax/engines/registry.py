"""Every engine, by the name that `method=` takes. Other things equal, `method=None` tries them in this order."""

from dqlm_jax.engines.bank import Bank
from dqlm_jax.engines.bayes_linear import BayesLinear
from dqlm_jax.engines.common.engine import Engine
from dqlm_jax.engines.ep import Ep
from dqlm_jax.engines.filter import Filter
from dqlm_jax.engines.gibbs import Gibbs
from dqlm_jax.engines.isvb import Isvb
from dqlm_jax.engines.multiprocess import Multiprocess
from dqlm_jax.engines.nuts import Nuts
from dqlm_jax.engines.particle import Particle

_ALL: tuple[type[Engine], ...] = (Ep, Filter, Isvb, Gibbs, Nuts, BayesLinear, Particle, Multiprocess, Bank)
ENGINES = {engine.name: engine for engine in _ALL}
