"""The default recipe's parts: its starts, its held-out trial, its mixture and its calibration."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import keras_drgp as kd
from keras_drgp.common.correlation import autocorrelation_time, effective_sample_size, is_one_sine, redundant
from keras_drgp.common.records import pairs
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture
from keras_drgp.identify import holdout, outliers
from keras_drgp.identify.holdout import Holdout
from keras_drgp.identify.series import Series, rows_of
from keras_drgp.maths import monitor
from keras_drgp.recipes import auto, fitting
from keras_drgp.recipes.families import FAMILIES
from keras_drgp.recipes.forecasts import Forecasts
from keras_drgp.recipes.starts import starts
from keras_drgp.select import calibration, stacking
from keras_drgp.training import lag

ARCH = Architecture(Spec(), inputs=2, outputs=2, hidden_layers=2, horizon=3, input_horizon=4, num_features=5, width=2)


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
def test_about_three_tenths_are_held_out_of_at_most_the_searched_length(lengths):
    data = records(*lengths)
    data.y[::7, 1] = np.nan
    split = Holdout(data, ARCH.lead)
    assert np.isnan(split.training.y[split.held]).all() and 0.15 < split.held.mean() < 0.31
    np.testing.assert_array_equal(split.training.y[~split.held], data.y[split.searched][~split.held])
    assert np.all(split.data.age[split.held] >= ARCH.lead) and len(split.data) < 11_000
    np.testing.assert_array_equal(rows_of(split.blocks), np.flatnonzero(split.held))


def test_no_candidate_trains_on_a_held_out_measurement(small, tanks, monkeypatch):
    job = fitting.task(small(family=None, iterations=5).settings, pairs(*tanks[:2])).job
    held, forecasts = Holdout(job.data, job.arch.lead).held, []
    monkeypatch.setattr(holdout, "_held", lambda *_: held)
    for data in (job.data, replace(job.data, y=job.data.y + 3 * held[:, None])):
        search = auto.Search(replace(job, data=data))
        search.fit_linear()
        base = [(min(search.pool, key=lambda each: each.member.number).member, 0.0)]  # the score would choose another
        members = [(each.family, each.member) for each in search.pool]
        for name in ("state_space", "modal", "lag"):
            members.append((name, next(search.families[name].advance(search.families[name].starts(base)[0], 1))))
        forecasts.append([search.families[name].forecasts(member) for name, member in members])
    np.testing.assert_array_equal(*forecasts)


@pytest.mark.parametrize("tenth", [2, 4, 6])
def test_the_only_manoeuvre_of_its_kind_is_trained_on(first_order, tenth):
    u, y = first_order(500)
    lone = slice(50 * tenth + 10, 50 * tenth + 40)
    u[lone], y[lone] = u[lone] + 4, y[lone] + 4
    held = Holdout(Series.join([u[:, None]], [y[:, None]]), 1).held
    assert not held[lone].any() and held[:400].sum() > 45


def test_blocks_are_held_out_of_what_is_measured():
    data = records(300)
    data.y[200:] = np.nan
    assert np.sum(~np.isnan(data.y[Holdout(data, ARCH.lead).held])) > 100


def test_the_score_is_the_log_of_the_error_and_divergence_is_dear_but_finite():
    data = records(104, 54)
    data.y[::3, 0] = np.nan
    split = Holdout(data, ARCH.lead)
    half, *diverged = (stacking.score(split.errors_of(data.y[None] + off)) for off in (0.5, np.inf, np.nan))
    assert half == pytest.approx(np.log(0.5)) and all(1 < each < np.inf for each in diverged)


def test_one_good_forecast_does_not_make_up_for_a_bad_one_in_the_shares():
    even, uneven = (np.array(sizes)[:, None, None] * np.ones((2, 30, 2)) for sizes in ([1.0, 1.0], [4.0, 0.25]))
    assert stacking.score(uneven) == pytest.approx(stacking.score(even))
    assert stacking.imbalance(even) == pytest.approx(1)
    assert stacking.imbalance(uneven) == pytest.approx(np.sqrt(np.mean(np.square(uneven))))


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_correlated_errors_count_for_as_many_as_their_averages_are_worth(correlation):
    errors = correlated(correlation, (2000, 1000))
    assert autocorrelation_time(errors[:200].ravel()) == pytest.approx(1000 * errors.mean(1).var(), rel=0.15)
    independent = 2 / np.square(errors).mean(1).var()  # n independent squares have a mean of variance 2/n
    found = np.median([effective_sample_size(each) for each in errors[:50]])
    assert 0.55 * independent < found < 1.1 * independent  # chance correlations make it err on the low side


PRIORS = {name: family.log_prior for name, family in FAMILIES.items()}


def candidates(seed, count):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(count, 2, 20, 1)) * rng.lognormal(sigma=0.3, size=(count, 1, 1, 1))
    return errors, rng.choice(list(PRIORS), count).tolist()


@given(st.integers(0, 999), st.integers(1, 20), st.integers(2, 6))
def test_shares_hold_the_best_and_follow_the_score_within_a_family(seed, count, most):
    errors, families = candidates(seed, count)
    shares, order = (
        stacking.shares(errors, stacking.score(errors), families, PRIORS, most),
        np.argsort(stacking.score(errors)),
    )
    assert shares.sum() == pytest.approx(1) and np.count_nonzero(shares) <= most and shares[order[0]] > 0
    for family in PRIORS:
        assert np.all(np.diff([shares[place] for place in order if families[place] == family]) <= 0)


@given(st.integers(0, 999), st.integers(1, 12))
def test_a_copy_of_a_candidate_changes_no_forecast(seed, count):
    errors, families = candidates(seed, count)
    more = np.concatenate([errors, errors[[seed % count] * 3]])
    with_copies = stacking.shares(more, stacking.score(more), families + [families[seed % count]] * 3, PRIORS, 6)
    np.testing.assert_allclose(
        with_copies, np.r_[stacking.shares(errors, stacking.score(errors), families, PRIORS, 6), 0, 0, 0]
    )


def test_few_independent_errors_leave_the_shares_nearer_to_the_prior_and_a_runaway_gets_none():
    def shares(correlation):
        errors = np.array([1, 1.2, 50])[:, None, None, None] * correlated(correlation, 2000)[:, None]
        return stacking.shares(errors, stacking.score(errors), ["lag"] * 3, PRIORS, 3)

    plenty, few = shares(0.0), shares(0.995)
    assert plenty[0] > 0.9 > 0.75 > few[0] > 0.5 and plenty[2] == few[2] == 0


@pytest.mark.parametrize(("errors", "inputs", "is_noise"), [(0.0, 0.9, True), (0.7, 0.9, False), (0.0, 0.0, False)])
def test_only_errors_that_are_far_whiter_than_the_signals_pass_for_noise(errors, inputs, is_noise):
    signals = np.c_[correlated(inputs, 1000, 1), correlated(0.95, 1000, 2), np.ones(1000)]
    assert stacking.is_noise(correlated(errors, (2, 300))[..., None], signals) == is_noise


@pytest.mark.parametrize("period", [2, 4, 6])
def test_a_short_cycle_in_the_errors_is_no_noise(period):
    errors = np.cos(2 * np.pi * np.arange(300) / period) + 0.5 * correlated(0.0, (2, 300))
    assert not stacking.is_noise(errors[..., None], correlated(0.99, 1000)[:, None])


def test_halving_keeps_each_familys_best_unless_it_is_hopeless():
    scores, families = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 3.0]), [*"aaaaaa", "b", "c"]
    assert stacking.survivors(scores[:7], families[:7], 0.0, 1) == [0, 1, 2, 3, 4, 6]
    assert stacking.survivors(scores, families, 0.0, 3) == [0, 1, 2]


@pytest.mark.parametrize("size", [0.2, 1.0, 5.0])
def test_plenty_of_errors_set_the_factor_so_that_new_ones_are_covered(size):
    held, new = size * correlated(0.3, (2, 3000))
    assert 0.94 < np.mean(np.abs(new) < 1.96 * np.sqrt(calibration.variance_scale(held)[0])) < 0.97


def test_a_few_lucky_errors_do_not_narrow_the_intervals_but_a_few_bad_ones_widen_them():
    swing = np.linspace(0.1, 0.3, 100)
    scale, size = calibration.variance_scale(swing)
    assert 2 < scale / np.mean(swing**2) < 8 and size < 5
    assert calibration.variance_scale(0.2 * correlated(0.0, 500))[0] < 0.1
    assert calibration.variance_scale(20 * swing)[0] > np.mean(np.square(20 * swing))


def test_the_variance_grows_with_the_horizon_as_the_errors_do():
    recency = np.tile(monitor.FADE ** (np.array(monitor.HORIZONS)[:, None, None] - 1.0), (1, 2000, 1))
    errors = np.array([1.0, 2, 4, 3])[:, None, None] * correlated(0.0, (4, 2000))[..., None]
    found = Forecasts(errors[None], np.ones((1, 4, 2000, 1)), recency, np.zeros((2000, 1)), np.ones(2000, bool))
    np.testing.assert_allclose(found.factors(np.ones(1))[0][:, 0], [1, 4, 16, 16], rtol=0.15)


def test_spikes_are_found_and_steps_are_not(first_order):
    u, y = first_order()
    assert not outliers.spikes(Series.join([u[:, None]], [y[:, None]])).any()
    y[[50, 120, 260]] += [0.5, -0.5, 0.5]
    assert np.flatnonzero(outliers.spikes(Series.join([u[:, None]], [y[:, None]]))).tolist() == [50, 120, 260]


@pytest.mark.parametrize("delay", [0, 15])
@pytest.mark.parametrize("noise", [0.0, 1e-5])
@pytest.mark.parametrize("hold", [5, 100])
def test_what_the_inputs_explain_is_no_spike(rng, delay, noise, hold):
    u = np.repeat(rng.choice([-5.0, 5.0], 3000 // hold), hold)
    y = signal.lfilter([0] * delay + [1e-3, -1e-3], [1, -0.006738], u) + noise * rng.normal(size=3000)
    assert not outliers.spikes(Series.join([u[:, None] / 5], [y[:, None] / y.std()])).any()


def test_one_sine_is_told_from_two_and_from_steps(first_order):
    times = np.arange(300)
    assert is_one_sine(3 + np.sin(0.123 * times + 1))
    assert not any(map(is_one_sine, (np.sin(0.1 * times) + 0.3 * np.sin(0.37 * times), first_order()[0], 0.0 * times)))


def test_inputs_that_repeat_each_other_are_found(rng):
    u, other = rng.normal(size=(2, 300))
    assert redundant(np.c_[u, other, 2 * u + 1, np.ones(300)]) == [0, 2]
