import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from dqlm_jax.io.files import csv_text


@given(st.lists(st.floats() | st.sampled_from([0.0, -0.0, 1e16, 1e-5, np.nan]), max_size=12), st.integers(1, 3))
def test_numbers_are_written_as_pandas_writes_them(values, columns):
    table = pd.DataFrame(np.resize(np.array(values, float), (len(values), columns)), columns=["a", "b", "a"][:columns])
    assert csv_text(table) == table.to_csv(index=False, lineterminator="\n")
