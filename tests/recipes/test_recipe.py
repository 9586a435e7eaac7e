"""The default recipe's parts: its starts, its held-out trial, its mixture and its calibration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import keras_drgp as kd
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture
from keras_drgp.recipes import calibration, mixing
from keras_drgp.recipes.holdout import Holdout
from keras_drgp.recipes.starts import starts
from keras_drgp.training import lag
from keras_drgp.training.errors import correlation as measured_correlation
from keras_drgp.training.errors import memory, repetition
from keras_drgp.training.series import Series

ARCH = Architecture(Spec(), inputs=2, outputs=2, hidden_layers=2, horizon=3, input_horizon=4, num_features=5, width=2)

PLAN = {"piece": 2000, "search_length": 10_000}


def correlated(correlation, shape, seed=0):
    """Noise of variance 1, AR(1) along the last axis."""
    white = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)


def records(*lengths):
    rng = np.random.default_rng(0)
    return Series.join(*([rng.normal(size=(n, 2)) for n in lengths] for _ in "uy"))


@pytest.mark.parametrize(
    ("settings", "learned", "fading"),
    [
        ({}, {True, False}, {True, False}),
        ({"learn_noise": False, "lengthscale_init": "range"}, {False}, {False}),
        ({"noise_variance": 0.1}, {False}, {True, False}),
        ({"noise_variance": 0.1, "learn_noise": True}, {True}, {True, False}),
    ],
)
def test_the_starts_vary_only_what_was_left_to_the_recipe(settings, learned, fading):
    found = starts(kd.DRGP(**settings).settings, ARCH, feedthrough=False)
    assert {each.learn_noise for each in found} == learned
    assert {each.fading for each in found} == fading


def test_fading_lengthens_the_scales_of_older_columns():
    data = records(30)
    plain, fading = (
        lag.initial_values(ARCH, data, lag.Start(0.1, fading=each), np.random.default_rng(0)) for each in (False, True)
    )
    clock = np.arange(30.0)[:, None]
    for index in range(3):
        times = lag.columns(ARCH, Series.join([np.tile(clock, 2)], [clock]), np.tile(clock, 4), np.array([20]), index)[
            0
        ]
        change = fading[f"{index}/log_lengthscales"] - plain[f"{index}/log_lengthscales"]
        same_source = np.diff(times) <= 0
        np.testing.assert_array_equal(np.sign(np.diff(change).round(9))[same_source], -np.diff(times)[same_source])


@pytest.mark.parametrize("lengths", [(104,), (54, 6, 79), (4504,), (15_004, 9004)])
def test_the_long_runs_reach_every_held_out_measurement_and_no_fitted_row_is_among_them(lengths):
    data = records(*lengths)
    data.y[::7, 1] = np.nan
    holdout = Holdout(data, ARCH.lead, PLAN)
    data, trial, held = holdout.data, holdout.folds[0].endings, holdout.folds[0].rows
    assert not set(trial.rows[trial.fitted.any(-1)]) & set(held)
    if len(holdout.folds) > 1:
        middle, half = (set(fold.rows) for fold in holdout.folds[1:])
        assert not middle & set(held) and half > set(held) and len(half) > 2.4 * len(held)
    np.testing.assert_array_equal(np.sort(trial.y[trial.held]), np.sort(data.y[held][~np.isnan(data.y[held])]))
    assert np.all(data.age[trial.starts] >= ARCH.lead)
    np.testing.assert_array_equal(data.age[trial.rows] - data.age[trial.starts], trial.rows - trial.starts)


def test_a_score_is_a_mean_squared_error_in_which_divergence_is_dear_but_finite():
    data = records(104, 54)
    data.y[::3, 0] = np.nan
    trial = Holdout(data, ARCH.lead, PLAN).folds[0].endings
    off = [0.5, 0.5 * trial.held, 0.5 * trial.fitted, np.inf, np.nan]
    everywhere, held, fitted, *diverged = (np.square(trial.errors(trial.y + x)).sum() for x in off)
    assert everywhere == pytest.approx(0.25) == held + fitted
    assert held > fitted > 0 and all(1 < each < np.inf for each in diverged)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_correlated_errors_count_for_as_many_as_their_averages_are_worth(correlation):
    errors = correlated(correlation, (2000, 1000))
    for found in (repetition(measured_correlation(errors[:20].ravel())), memory(errors[:200].ravel())):
        assert found == pytest.approx(1000 * errors.mean(1).var(), rel=0.15)
    worth = 2 / np.square(errors).mean(1).var()  # n independent squares have a mean of variance 2/n
    trusted = np.mean([mixing.trust(each) for each in errors[:50]])
    assert mixing._WEAK_EVIDENCE * trusted / (1 - trusted) == pytest.approx(worth, rel=0.15)


@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 6), st.floats(0, 1))
def test_a_mixture_is_full_and_diverse_and_holds_the_best(seed, restarts, most, trusted):
    rng, numbers = np.random.default_rng(seed), np.tile(np.arange(restarts), 3)
    errors = rng.normal(size=(len(numbers), 20)) * rng.lognormal(size=(len(numbers), 1))
    chosen, weights = mixing.choose(numbers, errors, trusted, most)
    assert len(set(chosen)) == len(chosen) == min(most, len(numbers))
    assert len(set(numbers[chosen])) >= min(most - 1, restarts)
    assert chosen[0] == np.argmin(np.square(errors).sum(1))
    assert np.all(weights > 0) and mixing.shares(weights, errors[chosen]).sum() == pytest.approx(1)


def test_the_last_place_goes_to_a_complement_and_a_runaway_adds_no_bias():
    errors = np.array([[1.0, 0.0], [1.1, 0.0], [-1.2, 0.1], [100.0, 100.0]])
    assert mixing.choose(range(4), errors, 1.0, 2)[0] == [0, 2]
    chosen, weights = mixing.choose(range(4), errors, 0.0, 4)
    assert 3 in chosen and np.linalg.norm(mixing.shares(weights, errors[chosen]) @ errors[chosen]) < 1


@pytest.mark.parametrize("size", [0.2, 1.0, 5.0])
def test_plenty_of_errors_set_the_factor_so_that_new_ones_are_covered(size):
    held, new = size * correlated(0.3, (2, 3000))
    found = calibration.factor(held, np.zeros(0))
    assert 0.95 < np.mean(np.abs(new) < 1.96 * np.sqrt(found)) < 0.99


def test_a_few_lucky_errors_do_not_narrow_the_intervals():
    nothing, lucky = np.zeros(0), 0.2 * correlated(0.0, 500)
    assert calibration.factor(nothing, nothing) == 1.0
    assert calibration.factor(np.linspace(0.1, 0.3, 100), nothing) > 0.65  # one slow swing
    assert calibration.factor(lucky, nothing) < 0.1 < 1 < calibration.factor(lucky, correlated(0.0, 2000))
    assert calibration.factor(lucky, nothing, luck=9.0) > 1.5 * calibration.factor(lucky, nothing)
    assert calibration.factor(lucky, nothing, least=0.5) == 0.5


def test_few_restarts_widen_the_intervals_until_the_errors_know_better():
    nothing = np.zeros(0)
    swing, plenty = (
        calibration.factor(held, nothing, few=True) / calibration.factor(held, nothing)
        for held in (np.linspace(0.1, 0.3, 100), correlated(0.0, 3000))
    )
    assert 1 < plenty < 1.05 and 1.8 < swing < 2


def test_a_model_wins_only_by_more_than_the_scatter_between_blocks():
    holder = np.ones(6)
    assert mixing.wins(0.8 * holder, holder) and not mixing.wins(0.999 * holder, holder)
    assert not mixing.wins(np.array([0.1, 2, 2, 0.5, 1.5, 1]), holder)


def test_the_best_shares_are_the_minimum_variance_ones(rng):
    errors = rng.normal(size=(3, 3)) @ rng.normal(size=(3, 500))
    grid = rng.dirichlet(np.ones(3), 20_000)
    assert np.linalg.norm(mixing.best_shares(errors) @ errors) <= np.linalg.norm(grid @ errors, axis=1).min()
