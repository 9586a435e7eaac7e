"""A fitted model on new data: its clock, backtests, late values, and knowing when it does not know."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest

import keras_drgp as kd

HOURS = pd.date_range("2024-01-01", periods=1500, freq="h")


@pytest.fixture(scope="module")
def plant(first_order):
    return (*(pd.DataFrame({name: x}, HOURS) for name, x in zip(("valve", "level"), first_order(1500), strict=True)),)


@pytest.fixture(scope="module")
def path(plant, small, tmp_path_factory):
    model, path = small(family="linear"), tmp_path_factory.mktemp("service") / "m.keras"
    model.fit(*(x[:400] for x in plant), verbose=0)
    model.save(path)
    return path


@pytest.fixture
def model(path):
    return keras.saving.load_model(path)


def test_a_loaded_model_has_its_report_and_its_clock(model, plant):
    u, y = plant
    assert model.report.inputs[0].name == "valve" and model.linearize([0.0]).dt == 3600
    with pytest.raises(ValueError, match=r"15 min.*1 h"):
        model.simulate(u[400:420].resample("15min").ffill())
    with pytest.raises(ValueError, match="12 h apart"):
        model.filter(u[400:420], y[412:432])
    with warnings.catch_warnings(action="error"):
        state = model.simulate(u[400:420]).state
        model.simulate(u[420:440], state=state)
    with pytest.warns(UserWarning, match="5 days after its state"):
        model.simulate(u[539:560], state=state)


def test_a_backtest_is_filtering_and_then_simulating_from_each_origin(mixed, tanks):
    u, y = tanks.u_test[:60], tanks.y_test[:60].copy()
    y[30:34] = np.nan
    found = mixed.backtest(u, y, 6, stride=13)
    assert found.origins.tolist() == [20, 33, 46]
    for place, origin in enumerate(found.origins):
        wanted = mixed.simulate(u[origin : origin + 6], history=(u[:origin], y[:origin]))
        np.testing.assert_allclose(
            [found.mean[place], found.variance[place]], [wanted.mean, wanted.variance], rtol=1e-6
        )
    np.testing.assert_array_equal(found.persistence, y[[19, 29, 45]])


def test_a_backtest_holds_at_each_horizon_and_keeps_names(model, plant):
    found = model.backtest(*(x[400:] for x in plant), 24)
    scores = found.scores().loc["level"]
    assert scores["coverage"].between(0.9, 0.99).all() and (scores["rmse"] < scores["persistence"]).all()
    assert scores["linear"].tolist() == pytest.approx(scores["rmse"].tolist(), rel=0.05)
    assert found.to_frame().index[0] == (HOURS[400], 1)
    np.testing.assert_array_equal(kd.plots.backtest(found)[0].lines[-1].get_ydata(), scores["rmse"])


def test_every_call_checks_the_clock_and_changes_nothing(model, plant, small):
    (u, y), before = plant, model.get_weights()
    calls = [model.evaluate, model.update, lambda *x: kd.calibrate(model, *x), lambda *x: model.backtest(*x, 3)]
    for call in (*calls, lambda *x: small().fit(u[:400], y[:400], validation_data=x)):
        with pytest.raises(ValueError, match=r"4 h.*1 h"):
            call(u[400::4], y[400::4])
    others = [kd.windows, kd.layers.ModalGP().adapt, lambda u, y: model.simulate(u).score(y)]
    for call in (*calls, *others):
        with pytest.raises(ValueError, match="1 days apart"):
            call(u[400:800], y[424:824])
    np.testing.assert_equal(list(model.get_weights()), list(before))


def test_a_state_that_waits_for_late_values_is_not_filtered_on_without_them(model, plant):
    u, y = (x[400:].to_numpy() for x in plant)
    with pytest.raises(ValueError, match="delay of 7"):
        model.filter(u[50:60], y[50:60], state=model.filter(u[:50], y[:50], delay=7).state.copy())


def test_a_backtest_warns_of_new_inputs(model, plant):
    with pytest.warns(UserWarning, match="input 'valve'"):
        model.backtest(1000 * plant[0][400:500], plant[1][400:500], 3)


def test_the_calibration_can_be_redone_alone(model, plant, rng):
    u, y = plant[0], plant[1] + 0.2 * rng.normal(size=(1500, 1))
    before = model.simulate(u[400:])
    assert kd.calibrate(model, u[400:900], y[400:900]) == pytest.approx(17, rel=0.35)
    after = model.simulate(u[400:])
    np.testing.assert_array_equal(after.mean, before.mean)
    assert before.score(y[400:]).coverage < 0.5 < 0.92 < after.score(y[400:]).coverage


def test_a_late_value_is_put_where_it_was_drawn(mixed, tanks):
    u, drawn = tanks.u_test[:30], np.where(np.arange(30)[:, None] % 4 == 0, tanks.y_test[:30], np.nan)
    arrived = np.vstack([np.full((3, 1), np.nan), drawn[:-3]])
    whole, first = mixed.filter(u, arrived, delay=3), mixed.filter(u[:13], arrived[:13], delay=3)
    for row in (2, 11, 12, 29):
        known = mixed.filter(u, np.where(np.arange(30)[:, None] < row - 3, drawn, np.nan))
        np.testing.assert_allclose(
            [whole.mean[row], whole.variance[row]], [known.mean[row], known.variance[row]], rtol=1e-6
        )
    np.testing.assert_allclose(
        mixed.filter(u[13:], arrived[13:], delay=3, state=first.state).mean, whole.mean[13:], rtol=1e-6
    )


@pytest.mark.parametrize("lasting", [0.0, 0.7])
def test_the_inputs_variance_adds_what_drawn_inputs_do(model, rng, lasting):
    errors = 0.2 * (
        np.sqrt(1 - lasting) * rng.normal(size=(3000, 30, 1)) + np.sqrt(lasting) * rng.normal(size=(3000, 1, 1))
    )
    unsure = model.simulate(np.zeros(30), input_variance=0.04, input_correlation=lasting)
    added = unsure.variance - model.simulate(np.zeros(30)).variance
    np.testing.assert_allclose(added[2:], np.var(model(errors)[..., 0], 0)[2:], rtol=0.12)


def test_other_units_earn_a_warning_a_wider_band_and_a_shade(model, plant):
    u = plant[0][400:500].copy()
    usual = model.simulate(u)
    u.iloc[40:] = 1000 * u.iloc[40:]
    with pytest.warns(UserWarning, match="step 40 .*'valve'") as said:
        found = model.simulate(u)
    assert len(said) == 1 and usual.novelty.max() < 1 < found.novelty[40:].min()
    assert np.all(found.variance[45:] > 100 * usual.variance[45:])
    assert len(kd.plots.simulation(found).collections) == len(kd.plots.simulation(usual).collections) + 1


@pytest.mark.parametrize("fault", [lambda y: y + 0.2, lambda y: 1.6 * y, lambda y: 0 * y + y[0]])
def test_drift_is_quiet_until_the_plant_changes(model, plant, fault):
    u, y = (x[400:].to_numpy(copy=True) for x in plant)
    y[900:] = fault(y[900:])
    with pytest.warns(UserWarning, match="errors of output 'level'"):
        drift = model.filter(u, y).drift
    assert 900 <= np.argmax(drift > 1) < 950
    np.testing.assert_allclose(
        model.filter(u[50:51], y[50:51], state=model.filter(u[:50], y[:50]).state).drift, drift[50:51]
    )
