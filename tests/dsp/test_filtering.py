import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, freqz_sos

from fetalview.dsp.filtering import apply_band_pass, design_band_pass


@given(
    st.integers(0, 3000),
    st.sampled_from([None, 0.05, 3.0]),
    st.sampled_from([None, 40.0, 600.0]),
    st.integers(1, 8),
    st.lists(st.integers(0, 3000), max_size=3),
)
def test_compiled_band_pass_matches_scipy(length, low_hz, high_hz, order, missing_indices):
    samples = 1000 + np.random.default_rng(length).normal(size=length).cumsum()
    samples[[index for index in missing_indices if index < length]] = np.nan
    arguments = (samples, 1000.0, low_hz, high_hz, order)
    np.testing.assert_allclose(
        apply_band_pass(*arguments), apply_band_pass(*arguments, use_kernel=False), atol=1e-4
    )


@given(st.floats(0.05, 40), st.floats(45, 470), st.integers(1, 8))
def test_section_response_matches_scipy_butterworth(low_hz, high_hz, order):
    cutoffs = ((low_hz, "highpass"), (high_hz, "lowpass"))
    expected = np.vstack(
        [butter(order, cutoff_hz, kind, fs=1000, output="sos") for cutoff_hz, kind in cutoffs]
    )
    frequencies_hz = np.geomspace(0.02, 499, 50)
    actual_response, expected_response = (
        freqz_sos(sections, frequencies_hz, fs=1000)[1]
        for sections in (design_band_pass(1000, low_hz, high_hz, order), expected)
    )
    np.testing.assert_allclose(actual_response, expected_response, atol=1e-6)
