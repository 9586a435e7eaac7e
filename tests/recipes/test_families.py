"""What the default recipe makes of plants that lags alone cannot learn."""

import warnings

import keras
import numpy as np
import pytest
from scipy import signal

import keras_drgp as kd
from keras_drgp.identify import extrapolation
from keras_drgp.recipes.families import plants


def levels(rng, length, hold):
    return np.repeat(rng.uniform(-1, 1, length // hold + 1), hold)[:length]


def test_a_slow_delayed_linear_plant_gets_as_good_as_a_linear_model_and_says_so(small, rng):
    u = levels(rng, 900, 15)
    y = signal.lfilter([0] * 21 + [1 - np.exp(-1 / 30)], [1, -np.exp(-1 / 30)], u) + 0.01 * rng.normal(size=900)
    model = small(family=None)
    model.fit(u[:600], y[:600], verbose=0)
    scores, found = model.simulate(u[600:]).score(y[600:]), model.report.dynamics
    assert scores.rmse < 0.012 and 0.88 < scores.coverage <= 0.995
    assert model.report.against_linear == pytest.approx(1, abs=0.1)
    assert model.report.members[0].startswith("linear") and "Only noise was left" in model.report.note
    assert 17 <= found.dead_times[0] <= 20 and found.time_constants[0] == pytest.approx(30, rel=0.1)
    assert "dead time" in str(model.report) and model.latent_states.mean.shape[:2] == (600, 1)


def test_the_gp_gets_in_where_the_plant_bends_and_its_band_widens_outside_the_data(small):
    data, model = kd.datasets.simulated("spring", train=400, test=200), small(family="state_space", feedthrough=False)
    model.fit(data.u_train, data.y_train, verbose=0)
    found = model.simulate(data.u_test)
    assert model.report.against_linear < 0.5 and found.score(data.y_test).rmse < 0.02
    assert model.simulate(3 * data.u_test).variance.mean() > 4 * found.variance.mean()


def test_an_integrators_band_starts_at_the_noise_and_grows_and_it_has_no_steady_state(small, rng):
    u = levels(rng, 700, 10)
    y = np.cumsum(signal.lfilter([0, 0.03], [1, -0.7], u)) + 0.05 * rng.normal(size=700)
    model = small(family="linear", latent_width=2)
    model.fit(u[:400], y[:400], verbose=0)
    found = model.simulate(u[400:])
    assert found.score(y[400:]).rmse < 0.1 and model.report.dynamics.order == 2
    assert np.all(np.diff(model.simulate(np.ones(900)).variance[100::200, 0]) > 0)
    with pytest.raises(ValueError, match="no steady state"):
        model.linearize([0.5])
    assert np.abs(np.linalg.eigvals(model.linearize(state=found.state).A)).max() == pytest.approx(1, abs=2e-3)
    assert np.sqrt(found.variance[:20].mean()) == pytest.approx(0.05, rel=0.4)


def test_errors_that_build_up_behind_an_integrator_give_a_share_to_a_model_that_settles(small, rng):
    shake, push = levels(rng, 1000, 6), 0.15 * rng.normal(size=1000)
    u, y = np.zeros(1000), np.zeros(1000)
    for t in range(1, 1000):
        y[t] = y[t - 1] + 0.3 * u[t - 1] + push[t]
        u[t] = shake[t] - 0.1 * y[t]
    model = small(family="linear", restarts=6)
    model.fit(u[:500], y[:500], verbose=0)
    assert model.report.members[0].endswith("made to settle")
    of_the_true_model = np.sqrt(np.mean(np.square(np.cumsum(push[500:]))))
    assert model.simulate(u[500:]).score(y[500:]).rmse < of_the_true_model


def test_a_modal_members_linear_model_learns_from_a_step_that_was_held_out(small, rng):
    u = np.c_[levels(rng, 700, 20), np.r_[np.zeros(420), levels(rng, 280, 20)]]
    y = signal.lfilter([0, 0.1], [1, -0.9], u[:, 0] + u[:, 1]) + 0.01 * rng.normal(size=700)
    model = small(family="modal", restarts=4, latent_width=1, iterations=5)
    model.fit(u[:500], y[:500], verbose=0)
    modal = [each for each in model.members if isinstance(each, kd.layers.ModalGP)]
    assert modal and model.simulate(u[500:]).score(y[500:]).rmse < 0.02


def test_a_slide_with_dry_friction_is_followed_far_better_than_by_a_linear_model(small, rng):
    u, y, speed = levels(rng, 1500, 25), np.zeros(1500), 0.0
    for t in range(1, 1500):
        speed += 0.05 * (u[t - 1] - speed - 0.3 * np.tanh(speed / 0.05))
        y[t] = y[t - 1] + speed
    y += 0.01 * rng.normal(size=1500)

    def error(family):
        model = small(family=family, restarts=4, latent_width=2)
        model.fit(u[:1000], y[:1000], verbose=0)
        return model.simulate(u[1000:]).score(y[1000:]).rmse

    assert error("state_space") < 0.1 * error("linear")


def test_a_gp_that_strays_under_other_inputs_loses_its_share(monkeypatch):
    """A furnace that starts cold, with a time constant of a fifth of its log."""
    rng = np.random.default_rng(11)
    u = 1 + np.repeat(rng.uniform(-1, 1, 900), rng.integers(40, 121, 900))[:900]
    y = u - 0.08 * u**2
    for pole in np.exp(-1 / np.array([110, 15])):
        y = signal.lfilter([0, 1 - pole], [1, -pole], y)
    y += 0.01 * rng.normal(size=900)

    def error():
        model = kd.DRGP(family="state_space", seed=1)
        model.fit(u[:600], y[:600], verbose=0)
        return model.simulate(u[600:]).score(y[600:]).rmse

    charged = error()
    monkeypatch.setattr(extrapolation, "straying", lambda *_: 1.0)
    assert charged < 0.7 * error()


@pytest.mark.parametrize(("second_heater", "hedged"), [([0.5, 0, 0.9, 0.6], True), ([0, 0, 0.01, 1], False)])
def test_the_second_linear_member_stays_as_it_was_judged_unless_the_blocks_held_news(
    monkeypatch, second_heater, hedged
):
    rng, time = np.random.default_rng(3), [60, 140, 150, 70]
    u = np.c_[np.repeat([0, 1, 0.1, 0.8], [15, 130, 150, 125]), np.repeat(second_heater, time)]
    draught = signal.lfilter([0.02], [1, -0.9], rng.normal(size=420))
    y = signal.lfilter([0, 0.001], np.poly([0.98, 0.95]), u @ [1, 0.6] + draught) + 0.002 * rng.normal(size=420)

    def simulations():
        model = kd.DRGP(family="linear")
        with warnings.catch_warnings(action="ignore"):
            model.fit(u, y, verbose=0)
        return np.array([np.ravel(each(u[None, :100])) for each in model.members])

    usual = simulations()
    monkeypatch.setattr(plants, "UNLEARNED", 1e-9)
    changed = np.abs(usual - simulations()).max(1) > 1e-6
    assert len(changed) > 1 and changed.sum() == hedged


def test_a_gp_that_runs_off_after_its_last_steps_goes_back_to_how_it_was_judged(real_records):
    """On all of the data, this seed's best GP gains a second equilibrium, where the next flood leaves it."""
    u, y = kd.datasets.load("fulda")[:2]

    def error(family):
        model = kd.DRGP(family=family, seed=2)
        with pytest.warns(UserWarning):
            model.fit(u[:1826], y[:1826], verbose=0)
        return model.simulate(u[1826:]).score(y[1826:]).rmse

    assert error("state_space") < 0.85 * error("linear")


def test_gains_that_never_settle_do_not_decide_the_model(real_records):
    """In one season, slow modes on the temperatures follow the trend. In the next they run off."""
    u, y = (each[4139:] for each in kd.datasets.load("power_load")[:2])
    model = kd.DRGP(family="linear", restarts=1)
    with pytest.warns(UserWarning):
        model.fit(u[:2400], y[:2400], verbose=0)
        assert model.simulate(u[2400:]).score(y[2400:]).rmse < y[:2400].std()


@pytest.mark.parametrize(("time_constant", "warns"), [(150, True), (3, False)])
def test_drift_is_warned_of_where_the_record_holds_few_swings(small, rng, recwarn, time_constant, warns):
    u, pole = levels(rng, 600, 2 * time_constant // 3), np.exp(-1 / time_constant)
    y = signal.lfilter([0, 1 - pole], [1, -pole], u) + 0.002 * np.cumsum(rng.normal(size=600))
    small(family="linear", latent_width=1).fit(u, y, verbose=0)
    assert any("slow drift" in str(each.message) for each in recwarn) == warns


def test_the_default_fits_a_real_record_with_a_band_of_the_right_width(real_records):
    data, model = kd.datasets.load("buck_converter"), kd.DRGP()
    model.fit(data.u_train, data.y_train, verbose=0)
    result = model.simulate(data.u_test)
    scores = result.score(data.y_test)
    assert scores.rmse < 0.3 * data.y_train.std() and scores.coverage > 0.85  # a linear model has 0.56
    assert np.sqrt(result.variance.mean()) < 2 * scores.rmse


def test_a_short_history_does_not_blow_up_the_band_of_a_model_with_slow_modes(real_records):
    data, model = kd.datasets.load("emps"), kd.DRGP(family="linear")
    u, y = data.u_train[::8], data.y_train[::8]
    model.fit(u[:2000], y[:2000], verbose=0)
    result = model.simulate(u[2012:], history=(u[2000:2012], y[2000:2012]))
    assert np.sqrt(result.variance.mean()) < y.std()  # to first order, the weights' doubt makes it five times that
    assert result.score(y[2012:]).coverage > 0.9


def test_a_disturbance_that_is_not_logged_leaves_the_filter_white_errors_of_the_right_size(small, rng):
    u, push = levels(rng, 1400, 8), signal.lfilter([0.01], [1, -1.8, 0.9], rng.normal(size=1400))
    y = signal.lfilter([0, 0.3], [1, -0.7], u) + push
    model = small(family="linear", latent_width=1)
    model.fit(u[:900], y[:900], verbose=0)
    result = model.filter(u[900:], y[900:])
    errors = result.errors(y[900:])[10:, 0]
    assert np.sqrt(np.mean(errors**2)) < 0.0135 and abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.2
    assert np.sqrt(result.variance[10:].mean()) == pytest.approx(errors.std(), rel=0.35)


def test_an_unstable_plant_is_found_from_a_closed_loop(small, rng):
    reference, u, y, x = levels(rng, 600, 8), np.zeros(600), np.zeros(600), 0.0
    for t in range(600):
        y[t] = x + 0.01 * rng.normal()
        u[t] = reference[t] - 0.8 * y[t]
        x = 1.1 * x + 0.5 * u[t] + 0.02 * rng.normal()
    model = small(family=None, feedthrough=False)
    with pytest.warns(UserWarning, match="unstable"):
        model.fit(u[:400], y[:400], verbose=0)
    assert model.filter(u[400:], y[400:]).score(y[400:]).rmse < 0.035
    with pytest.warns(UserWarning, match="unstable"):
        assert np.abs(np.linalg.eigvals(model.linearize([0.0]).A)).max() == pytest.approx(1.1, abs=0.03)
    with pytest.raises(FloatingPointError, match="unstable"):
        model.simulate(np.ones(1999).repeat(5))


def test_several_outputs_records_and_missing_values(small):
    data, model = kd.datasets.simulated("oven", train=330, test=100), small(family="state_space")
    u, y = data.u_train, data.y_train.copy()
    y[::3, 0] = y[40:60, 1] = np.nan
    model.fit([u[:130], u[150:]], [y[:130], y[150:]], verbose=0)
    assert np.all(
        np.sqrt(np.mean(np.square(model.simulate(data.u_test).errors(data.y_test)), 0)) < 0.2 * data.y_test.std(0)
    )


@pytest.mark.parametrize(
    ("settings", "families"),
    [
        ({}, {"lag", "state_space", "modal", "linear"}),
        (
            {"hidden_layers": 1, "horizon": 20, "kernel": "matern32", "latent_width": 3},
            {"lag", "state_space", "modal", "linear"},
        ),
        ({"family": "linear"}, {"linear"}),
        *(
            ({name: value}, {"lag"})
            for name, value in {"variant": "vss", "recipe": "paper", "noise_variance": 0.1, "hidden_layers": 3}.items()
        ),
    ],
)
def test_a_setting_that_only_lags_can_honour_rules_the_others_out(settings, families):
    assert set(kd.DRGP(**settings).settings.families) == families


def test_a_callback_can_restore_a_stage_whose_members_were_others(small, tanks):
    model, seen = small(family="state_space"), []
    record = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(model.simulate(tanks.u_test[:5]).mean))
    restore = keras.callbacks.EarlyStopping("simulation_error", mode="max", patience=9, restore_best_weights=True)
    model.fit(tanks.u_train, tanks.y_train, callbacks=[record, restore], verbose=0)
    np.testing.assert_array_equal(model.simulate(tanks.u_test[:5]).mean, seen[0])
    assert not np.allclose(seen[0], seen[-1])
