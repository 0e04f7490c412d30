"""The expected error of a forecast is that of late steps."""

import numpy as np
import pytest

from sklrom import (
    HODMDRegressor,
    OperatorRegressor,
    PODTransformer,
    ROMPipeline,
    stack_trajectories,
)
from sklrom.metrics import relative_error


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_of_simulations_it_is_that_of_their_last_quarter(in_pipeline):
    """Each run has a frequency of its own, so its error grows in proportion to time."""
    times, rates = np.arange(81.0), 0.3 + 1e-4 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
    runs = np.stack([part(np.outer(rates, times)) for part in (np.cos, np.sin)], axis=-1)
    model = OperatorRegressor(degree=1, n_delay=1, refine=False, has_run_number=True)
    model = ROMPipeline([("pod", PODTransformer(2)), ("op", model)]) if in_pipeline else model
    errors = model.fit(
        *stack_trajectories(times, None, runs, np.empty((8, 81, 0)))
    ).expected_errors_
    drift = 1e-4 * 8 / 7  # The other seven runs lean the other way.
    assert errors.interpolation == pytest.approx(drift * 40, rel=0.1)
    assert errors.forecast == pytest.approx(drift * 70, rel=0.1)


def test_of_one_run_it_is_the_mean_over_a_quarter_of_the_window():
    """One mode cannot follow a rate that changes, so the error grows with the lead."""
    times = np.linspace(0, 1.25, 126)[:, None]
    y = np.exp(-times + 0.02 * times**2)
    rom = ROMPipeline([("hodmd", HODMDRegressor(1))]).fit(times[:101], y[:101])
    predicted, std = rom.predict(times[101:], return_std=True)
    stated = relative_error(predicted, predicted + std)
    assert 0.7 * stated < rom.expected_errors_.forecast < 1.1 * stated
