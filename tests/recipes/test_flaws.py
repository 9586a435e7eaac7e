"""Ordinary flaws in data, on a first-order plant, and the time that a fit may take."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import keras_drgp as kd
from keras_drgp.common.report import Dynamics, Response


@pytest.fixture
def fit(small):
    def fit(u, y, family="linear"):
        model = small(family=family)
        model.fit(u, y, verbose=0)
        return model

    return fit


def test_the_steady_gain_is_right_and_the_report_says_it(fit, first_order):
    model = fit(*first_order(), None)
    high, low = (model.simulate(np.full(1500, level)).mean[-1, 0] for level in (0.5, -0.5))
    (response,) = model.report.inputs[0].responses
    assert high - low == pytest.approx(1, abs=0.05) == response.gain[0]
    assert response.dead_time[0] < 0.5 and response.time_constant[0] == pytest.approx(4.5, abs=0.7)


def test_inputs_that_move_together_are_named_and_the_band_widens_when_they_part(fit, first_order):
    (u, y), (later, wanted) = first_order(), first_order(200, 1)
    with pytest.warns(UserWarning, match="move together"):
        model = fit(np.c_[u, 2 * u + 1], y)
    assert max(model.report.dynamics.dead_times) <= 1
    with pytest.warns(UserWarning, match="combination"):
        found = model.simulate(np.c_[later, 2 * later[::-1] + 1])
    assert found.score(wanted).coverage > 0.85


def test_twenty_samples_get_a_small_model(fit, first_order):
    u, y = first_order()
    model = fit(u[:20], y[:20], None)
    assert model.report.dynamics.order <= 2 and model.simulate(u[20:]).score(y[20:]).rmse < 0.4


def test_spikes_are_reported_and_cost_nothing(fit, first_order):
    u, y = first_order(500)
    clean, spiked = (
        fit(u[:300], y[:300]).simulate(u[300:]),
        y[:300] + 10 * y.std() * np.isin(range(300), [40, 150, 270]),
    )
    with pytest.warns(UserWarning, match="3 measurements are spikes"):
        model = fit(u[:300], spiked)
    found = model.simulate(u[300:])
    assert model.report.spikes == ((0, 40), (0, 150), (0, 270))
    assert (
        found.score(y[300:]).rmse < 1.1 * clean.score(y[300:]).rmse
        and found.variance.mean() < 1.3 * clean.variance.mean()
    )


def test_a_plant_that_answers_each_step_with_one_sample_is_learned(fit, rng):
    u = np.repeat(rng.choice([-5.0, 5.0], 100), 5)
    y = signal.lfilter([1e-3, -1e-3], [1, -0.006738], u)
    model = fit(u[:300], y[:300])
    assert not model.report.spikes and model.simulate(u[300:]).score(y[300:]).rmse < 1e-3 * y.std()


def test_a_single_sine_is_poor_excitation_and_gives_no_gain(fit, rng):
    u = np.sin(0.3 * np.arange(300))
    with pytest.warns(UserWarning, match="poor excitation"):
        model = fit(u, signal.lfilter([0, 0.2], [1, -0.8], u) + 0.01 * rng.normal(size=300))
    assert "gain" not in str(model.report) and np.isnan(model.report.inputs[0].responses[0].gain).all()


def test_a_report_shows_no_spread_of_one_model_and_denies_no_dead_time():
    assert str(Response((0.22, 1.8e-7), (15, 0), (4, 0.5))) == "gain 0.22, dead time 15, time constant 4 ± 0.5"
    assert "dead time" not in str(Dynamics(1, (0,), (4.0,), (None,)))


def test_a_missing_end_and_many_short_records_are_still_held_out(fit, first_order):
    u, y = first_order()
    assert fit(u, np.where(np.arange(300) < 200, y, np.nan)).report.held_out_error < 0.3
    u, y = first_order(54 * 25)
    assert fit(np.split(u, 54), np.split(y, 54)).report.held_out_error < 0.3


def test_inputs_of_noise_rank_last_and_cost_little(fit, first_order, rng):
    u, y = first_order(500)
    wide = np.c_[rng.normal(size=(500, 5)), u]
    model = fit(wide[:300], y[:300])
    first, *others = model.report.inputs
    assert first.name == "input 5" and first.cost > 3 and max(each.cost for each in others) < 1.1
    assert (
        model.simulate(wide[300:]).score(y[300:]).rmse
        < 1.1 * fit(u[:300], y[:300]).simulate(u[300:]).score(y[300:]).rmse
    )


@pytest.mark.parametrize("setting", ["restarts", "latent_width"])
def test_a_huge_setting_is_the_one_that_is_named(setting, first_order):
    with pytest.raises(MemoryError, match=f"Lower `{setting}`"):
        kd.DRGP(**{setting: 10**7}).fit(*first_order())


@pytest.mark.parametrize("limit", [1, 100])
def test_a_time_limit_gives_the_best_calibrated_model_so_far(small, first_order, monkeypatch, limit):
    ticks = itertools.count()  # a clock that moves by a second whenever it is read
    for module in ("models.fitting", "recipes.auto", "training.job"):
        monkeypatch.setattr(f"keras_drgp.{module}.time", SimpleNamespace(monotonic=lambda: next(ticks)))
    (u, y), model = first_order(500), small(family=None)
    model.fit(u[:300], y[:300], time_limit=limit, verbose=0)
    scores = model.simulate(u[300:]).score(y[300:])
    assert "cut short" in model.report.note and next(ticks) < limit + 40
    assert "with a GP" in str(model.report)
    assert scores.rmse < 0.06 and 0.88 < scores.coverage <= 0.995


def test_a_history_leaves_no_hidden_state_at_a_second_equilibrium(real_records):
    u_train, y_train, u, y = kd.datasets.load("motor_generator")
    model = kd.DRGP(family="state_space", seed=1)
    model.fit(u_train, y_train, verbose=0)
    ratios, lost, whole = [], 0, model.simulate(u).errors(y)
    for row in range(200, 1300, 100):
        past, ahead = slice(row - 200, row), slice(row, row + 150)
        started = model.simulate(u[ahead], history=(u[past], y[past]))
        ratios.append(started.score(y[ahead]).rmse / np.sqrt(np.mean(np.square(whole[ahead]))))
        unknown = model.backtest(u[past], y[past], 24).scores()["rmse"].iloc[-1]
        lost += unknown > 3 * np.sqrt(np.mean(np.square(whole[past])))
    assert max(ratios) < 2
    assert lost <= 1  # a backtest has only 20 samples to tell the starts apart. From the unknown one alone, 4 are lost
