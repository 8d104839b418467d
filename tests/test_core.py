"""Methods that are not Kalman filters fit the core, and users' filters keep their hooks."""

from typing import ClassVar

import numpy as np
import pytest
from kalman import kalman_filter, random_problem
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

from enkfpaper import EnsembleFilter, twin_experiment
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.filters.method import Cycle, Method
from enkfpaper.filters.states import Ensemble


class Weighting(Method):
    """Importance sampling: a particle filter that never resamples."""

    diagnostics: ClassVar = {"effective_size": "1 over the sum of the squared weights"}
    count = 100_000

    def start(self):
        members = self.problem.start.draw(self.count, self.stream("initial ensemble"))
        self.state = Ensemble(members, self.count, np.full(self.count, -np.log(self.count)))

    def forecast(self, step):
        rng = self.stream("model noise")
        members = self.problem.dynamics.advance(self.state.members, self.step, step, rng)
        self.state, self.step = self.state.with_members(members), step

    def analyse(self, stop):
        prior, y = self.state, stop.observation
        if y is None:
            return Cycle(stop, prior, prior)
        densities = norm.logpdf(y.values, y.of(prior.members), y.variance**0.5).sum(axis=1)
        total = logsumexp(weights := prior.log_weights + densities)
        self.state = Ensemble(prior.members, self.count, weights - total)
        size = {"effective_size": np.exp(-logsumexp(2 * (weights - total)))}
        return Cycle(stop, prior, self.state, total + y.log_factor, diagnostics=size)


class Weighted(EnsembleSettings):
    def method_for(self, problem):
        return Weighting(problem)


def test_a_weighted_ensemble_needs_no_change_to_the_driver(tmp_path):
    problem = random_problem(11, "matrix", "each", False, tmp_path / "data.nc")
    result = twin_experiment(**problem.settings | {"filter": Weighted})
    exact = twin_experiment(**problem.settings | {"filter": {"name": "ekf"}})
    expected = kalman_filter(problem)
    for name in ("mean", "component_spread"):
        assert_allclose(result[name][1:], expected[name], atol=0.05)
    assert np.nansum(result["log_likelihood"]) == pytest.approx(
        sum(expected["log_likelihood"]), abs=0.1
    )
    for name in ("quantiles", "predicted"):
        assert_allclose(result[name], exact[name], atol=0.15)
    assert 1000 < result["effective_size"][-1] < result["effective_size"][0] < 100_000


class Tagged(EnsembleFilter):
    """Its state has a further column, which counts the steps."""

    def start(self, model, mean, std, rng):
        return np.column_stack([super().start(model, mean, std, rng), np.zeros(self.members)])

    def forecast(self, model, state, steps, threads):
        moved = model.advance(state[:, :-1], steps, threads)
        return np.column_stack([moved, state[:, -1] + steps])

    def analyse(self, state, observation, rng):
        self.counts["steps_seen"] = int(state[0, -1])
        return state

    def inflate(self, state):
        return state + np.array([1, 0])

    def ensemble(self, state):
        return state[:, :-1]

    def moments(self, state):
        return super().moments(state[:, :-1])

    def observed_moments(self, state, observation):
        return super().observed_moments(state[:, :-1], observation)


def test_a_users_filter_may_override_every_hook_of_the_earlier_releases():
    result = twin_experiment(
        duration=2,
        model={"name": lambda t, y: [2 * t], "size": 1, "dt": 0.5},
        initial={"guess": "centre", "member_std": 0},
        observations={"every": 2, "noise": 100},
        filter=Tagged(multiplicative_inflation=2),
    )
    assert_allclose(result["mean"][:, 0], [0, 1 + 1, 4 + 2])
    assert result.steps_seen == 4
