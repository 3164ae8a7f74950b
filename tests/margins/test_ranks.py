import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.margins.lookup import values_at


@given(arrays(int, st.tuples(st.integers(1, 30), st.integers(1, 4)), elements=st.integers(-5, 5)))
def test_scores_count_the_rows_below(values):
    below = (values[:, None] > values).sum(axis=1) + (
        (values[:, None] == values).sum(axis=1) + 1
    ) / 2
    assert_allclose(bc.pseudo_obs(values), below / (len(values) + 1))


def test_labels_are_kept_and_the_data_untouched():
    frame = pd.DataFrame(
        {"x": [3.0, 1, 2], "y": pd.array([1, 2, 3])}, pd.date_range("2020", periods=3)
    )
    before = frame.copy()
    expected = pd.DataFrame(np.array([[3, 1], [1, 2], [2, 3]]) / 4, frame.index, frame.columns)
    pd.testing.assert_frame_equal(bc.pseudo_obs(frame), expected)
    pd.testing.assert_frame_equal(frame, before)


@given(st.integers(0, 1000), st.integers(2, 300))
def test_the_look_up_is_interpolation(seed, size):
    rng = np.random.default_rng(seed)
    levels, values = np.sort(rng.random(size).round(3) ** 3), np.sort(rng.normal(size=size))
    u = np.r_[rng.random(50), 0, 1, np.nan]
    np.testing.assert_allclose(values_at(u, levels, values)[:50], np.interp(u[:50], levels, values))
    assert np.isnan(values_at(u, levels, values)[-1])
