"""The textbooks' state-space model, with F and a full Q, against its dense Kalman filter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng
from numpy.testing import assert_allclose

from enkfpaper import EnkfError, Linear, assimilate
from enkfpaper.paper.project import resolve_project

TREND = [[1, 1], [0, 1]]


def dense(step, q, data):
    """The means and standard deviations after each row, from N(0, I) and with H = Gamma = I."""
    mean, covariance, history = np.zeros(len(step)), np.eye(len(step)), []
    for y in data:
        mean, covariance = step @ mean, step @ covariance @ step.T + q
        gain = covariance @ np.linalg.inv(covariance + np.eye(len(step)))
        mean, covariance = mean + gain @ (y - mean), covariance - gain @ covariance
        history.append([mean, np.diag(covariance) ** 0.5])
    return np.swapaxes(history, 0, 1)


def run(data, dt=1, **settings):
    frame = pd.DataFrame(data).assign(time=dt * np.arange(1, len(data) + 1))
    return assimilate(frame, observations={"noise": 1}, **settings)


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_a_transition_matrix_is_applied_once_for_each_unit_of_time(seed, size):
    rng = default_rng(seed)
    step, data = rng.normal(size=(size, size)), rng.normal(size=(5, size))
    model = {"name": "linear", "transition": step}
    result = run(data, model=model, model_noise=0.5, filter={"name": "ekf"})
    found = result["mean"][1:], result["component_spread"][1:]
    assert_allclose(found, dense(step, 0.25 * np.eye(size), data), atol=1e-12)


def test_a_transition_matrix_does_not_inherit_the_dt_of_an_equation():
    def model(top, own):
        config = {"model": top, "scenarios": {"s": {"model": own}}}
        return resolve_project(config).scenarios["s"].model

    as_map, as_equation = {"transition": TREND}, {"name": "linear", "matrix": [[1]], "dt": 0.1}
    assert model({"dt": 0.005}, {"name": "linear"} | as_map) == Linear(transition=TREND, dt=1)
    assert model(as_equation, as_map) == Linear(transition=TREND, dt=1)
    assert model({"name": "linear", "dt": 0.5} | as_map, {"transition": [[2]]}).dt == 0.5
    assert model({"name": "linear"} | as_map, as_equation) == Linear(matrix=[[1]], dt=0.1)
    assert Linear(transition=TREND).advance([0, 2], 3).tolist() == [6, 2]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model": {"name": "linear", "transition": [[1, 1]]}}, "transition = .* as many rows"),
        ({"model": {"name": "linear", "transition": TREND, "matrix": TREND}}, "keep one"),
    ],
)
def test_what_does_not_fit_is_refused(settings, words):
    with pytest.raises(EnkfError, match=words):
        run(np.ones((1, 2)), **{"model": {"name": "linear", "transition": TREND}} | settings)
