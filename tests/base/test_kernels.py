import jax
import numpy as np
import numpyro.distributions as dist
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dqlm_jax.base.devices import Placement
from dqlm_jax.base.linalg import psd_root
from dqlm_jax.base.padding import padded_length
from dqlm_jax.base.xla import with_loop_kernels


def test_a_kernel_is_one_program_in_whatever_order_numpyro_flattens_a_prior(monkeypatch):
    """The order differs between processes, and a program that followed it would miss the cache on disk."""
    programs, build = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self, _: programs.append(self.as_text()) or build(self))
    fields = dist.Distribution.gather_pytree_data_fields.__func__
    for reverse in (False, True):
        in_order = classmethod(lambda cls, reverse=reverse: tuple(sorted(fields(cls), reverse=reverse)))
        monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", in_order)
        priors = {"a": dist.InverseGamma(3.0, 0.5), "b": dist.StudentT(4.0, 1.0, 2.0).expand([2])}
        found = Placement().run(lambda priors, x: priors["a"].log_prob(x) + priors["b"].log_prob(x), priors, 0.7)
        np.testing.assert_allclose(found, stats.invgamma(3, scale=0.5).logpdf(0.7) + stats.t(4, 1, 2).logpdf(0.7))
    first, second = programs
    assert first == second


@given(st.integers(0, 1000), st.integers(0, 4))
def test_root_of_singular_matrices(seed, rank):
    part = np.random.default_rng(seed).normal(size=(4, rank)) * np.array([1e-4, 1, 1, 1e4])[:, None]
    with jax.enable_x64(True):
        root = np.asarray(jax.jit(psd_root)(part @ part.T))
    scale = np.linalg.norm(part, axis=1)
    assert np.all(np.abs(root @ root.T - part @ part.T) <= 1e-7 * np.outer(scale, scale))


def test_lengths_share_few_sizes():
    assert len({padded_length(n) for n in range(1, 4097)}) == 15
    assert all(n <= padded_length(n) <= max(128, min(2 * n, 512), 1.25 * n) for n in range(1, 5000, 7))


def test_users_flags_are_kept():
    assert with_loop_kernels("--xla_dump_to=x").startswith("--xla_dump_to=x --xla_backend_extra_options=xla_cpu")
    assert with_loop_kernels("--xla_backend_extra_options=a=1").endswith("=1048576,a=1")
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    assert with_loop_kernels(own) == own
