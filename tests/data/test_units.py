import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dqlm_jax.data.bands import Band
from dqlm_jax.data.bounds import Bounds
from dqlm_jax.data.units import Units


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e6), st.floats(0, 1), st.floats(1e-3, 1e3))
def test_a_value_at_a_bound_comes_back_at_it_and_one_near_it_does_not(low, width, share, spread):
    y = np.array([low, low + width, low + 1e-5 * width])
    units = Units(low + share * width, spread, None, Bounds(*y[:2]))
    x = units.standardised(y)
    for back in (units.to_data(x), Band(x, 0 * x, x, x).in_data_units(units).mean):
        assert units.bounds.at(back).tolist() == [True, True, False]
