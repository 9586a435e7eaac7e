"""An update never spoils a good model, and takes in a change of gain or offset."""

import warnings
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_drgp as kd
from keras_drgp.models import screening, updating

HOURS = pd.date_range("2024-01-01", periods=1500, freq="h")
NOISE = 0.05


@pytest.fixture(scope="module")
def plant(first_order):
    return first_order(1500)


@pytest.fixture(scope="module")
def path(plant, small, tmp_path_factory):
    model, path = small(family="linear"), tmp_path_factory.mktemp("updates") / "m.keras"
    model.fit(*dated(plant, 0, 400), verbose=0)
    model.save(path)
    return path


@pytest.fixture
def model(path):
    return keras.saving.load_model(path)


def dated(plant, first, stop):
    return [pd.DataFrame({name: x}, HOURS)[first:stop] for name, x in zip(("valve", "level"), plant, strict=True)]


def later(model, plant, gain=1.0, offset=0.0):
    u, y = plant[0][1150:], gain * plant[1][1150:] + offset
    return model.evaluate(u[50:], y[50:], history=(u[:50], y[:50]))


def is_good(scores, gain=1.0):
    return scores.rmse < 1.1 * NOISE * gain and 0.9 < scores.coverage < 0.995


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1.4, 0), (1, 0.5), (0.1, 0), (10, 0)])
def test_a_change_is_taken_over_and_reported(model, plant, gain, offset, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        update = model.update(*dated((plant[0], gain * plant[1] + offset), 400, 700))
    model.save(tmp_path / "m.keras")
    assert is_good(later(keras.saving.load_model(tmp_path / "m.keras"), plant, gain, offset), gain)
    assert update.gain[0] == pytest.approx(gain, rel=0.03) and update.offset[0] == pytest.approx(
        offset, abs=0.02 * gain
    )
    assert is_good(update.after, gain) and is_good(update.before) == ((gain, offset) == (1, 0))
    assert "level: gain" in str(update)


def test_a_change_that_begins_among_the_rows_is_taken_over_whole(model, plant):
    model.update(*dated((plant[0], plant[1] + 0.4 * (np.arange(1500) >= 640)), 400, 700))
    assert is_good(later(model, plant, offset=0.4))


@settings(max_examples=4)
@given(st.lists(st.integers(401, 469), max_size=4), st.sampled_from(["dates", "arrays", "history", "state"]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_division_into_calls_does_not_matter(path, plant, cuts, way):
    u, y = plant[0], plant[1] + 0.3 * (np.arange(1500) >= 425) + 5.0 * (np.arange(1500) == 410)
    whole, parts, state = keras.saving.load_model(path), keras.saving.load_model(path), None
    ends = sorted({430, 431, 432, *cuts, 470})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(updating, "BLOCK", 55)
        whole.update(*dated((u, y), 400, 470))
        for first, stop in zip([400, *ends], ends, strict=False):
            rows = dated((u, y), first, stop) if way == "dates" or first == 400 else (u[first:stop], y[first:stop])
            start = {"history": {"history": (u[first - 30 : first], y[first - 30 : first])}, "state": {"state": state}}
            state = parts.update(*rows, **start.get(way, {}) if first > 400 else {}).state
    for one, other in zip(whole.get_weights(), parts.get_weights(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)


def test_a_saved_model_goes_on_with_its_last_block_but_a_changed_one_does_not(model, path, plant, tmp_path):
    whole = keras.saving.load_model(path)
    whole.update(*dated(plant, 400, 460))
    model.update(*dated(plant, 400, 430))
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    loaded.update(*dated(plant, 430, 460))
    np.testing.assert_equal(list(loaded.get_weights()), list(whole.get_weights()))
    kd.calibrate(model, plant[0][:400], 2 * plant[1][:400])
    factors = model.calibration.numpy()
    model.update(*dated(plant, 430, 460))
    np.testing.assert_array_equal(model.calibration.numpy(), factors)


def test_a_few_clean_rows_at_a_time_do_no_harm_to_a_model_of_format_2():
    model = keras.saving.load_model(Path(__file__).parents[2] / "saved_models" / "tanks-2.keras")
    _, _, u, y = kd.datasets.simulated("tanks", train=400, test=3000)

    def scores():
        return model.evaluate(u[1000:1300], y[1000:1300], history=(u[950:1000], y[950:1000]))

    before = scores()
    for first in range(50, 95, 3):
        model.update(u[first : first + 3], y[first : first + 3], history=(u[first - 50 : first], y[first - 50 : first]))
        after = scores()
        assert after.rmse < 1.05 * before.rmse and after.coverage > 0.92


@pytest.mark.parametrize(("rows", "row", "size"), [(1, 0, 0.5), (200, 100, 0.6), (200, 100, -9999), (200, 199, 20)])
def test_a_spike_is_left_out_with_a_warning(model, plant, rows, row, size):
    with pytest.warns(UserWarning, match=f"1 measurements are spikes.*'level' at step {row}"):
        update = model.update(*dated((plant[0], plant[1] + size * (np.arange(1500) == 400 + row)), 400, 400 + rows))
    assert np.flatnonzero(update.left_out).tolist() == [row] and is_good(later(model, plant))


def test_a_spike_is_left_out_of_a_calibration(model, plant):
    u, y = plant[0][400:800], plant[1][400:800].copy()
    network = keras.Sequential([keras.Input((None, 1)), model.members[0]])
    y[200] = np.nan
    kd.calibrate(model, u, y)
    kd.calibrate(network, u[None, :, None], y[None, :, None])
    y[200] = -9999
    for each, data in ((model, (u, y)), (network, (u[None, :, None], y[None, :, None]))):
        with pytest.warns(UserWarning, match="1 measurements are spikes"):
            assert kd.calibrate(each, *data) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda u, y: (u, 0 * y), "stays at 0 for 200 measurements.*dead"),
        (lambda u, y: (u, np.where(np.arange(1500) < 560, y, y[560])), "for 40 measurements.*dead"),
        (lambda u, y: (u, 1e-3 * np.random.default_rng(0).normal(size=1500)), "dead or it is in other units"),
        (lambda u, y: (u, y / 1000), "0.00.* times.*other units"),
        (lambda u, y: (u, y * 1000), "times as much.*other units"),
        (lambda u, y: (u, y + 273.15), "is off by.*other units"),
        (lambda u, y: (u, -y), "wrong way"),
        (lambda u, y: (u * 1000, y), "Input 'valve'.*other units"),
        (lambda u, y: (u / 1000, y), "in other units"),
        (lambda u, y: (np.where(np.arange(1500) == 500, 9999, u), y), "9999 at step 100"),
    ],
)
def test_what_would_spoil_the_model_is_refused_with_its_cause(model, plant, fault, cause):
    before = model.get_weights()
    with pytest.raises(ValueError, match=cause):
        model.update(*dated(fault(*plant), 400, 600))
    np.testing.assert_equal(list(model.get_weights()), list(before))
    assert model.update(*dated(plant, 400, 600)).warm_up == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_units_are_refused_in_small_calls_too_and_leave_no_trace(model, plant):
    wrong = plant[0], 1000 * plant[1]
    for first in (400, 410):
        assert model.update(*dated(wrong, first, first + 10)).left_out.all()
    with pytest.raises(ValueError, match="other units"):
        model.update(*dated(wrong, 420, 430))
    model.update(*dated(plant, 420, 600))
    assert is_good(later(model, plant))


def test_a_forced_update_takes_other_units(model, plant):
    model.update(*dated((plant[0], 1000 * plant[1]), 400, 700), force=True)
    assert is_good(later(model, plant, 1000), 1000)


def test_dated_rows_are_taken_only_once(model, plant):
    with pytest.raises(ValueError, match="already seen 10 of these 60 rows, from 2024-01-17 06:00"):
        model.update(*dated(plant, 390, 450))
    model.update(*dated(plant, 500, 600))
    model.update(*dated(plant, 400, 500))  # earlier than its last, but new
    with pytest.raises(ValueError, match="already seen 100"):
        model.update(*dated(plant, 500, 600))
    model.update(*dated(plant, 500, 600), force=True)
    assert model.update(plant[0][500:600], plant[1][500:600]).after.rmse < 1.2 * NOISE


def test_forgetting_at_rest_keeps_the_rest_of_the_range(model, plant, rng):
    history = np.full(50, 0.5), 0.5 + NOISE * rng.normal(size=50)
    for start in ({"history": history}, {}, {}):
        model.update(np.full(1000, 0.5), 0.5 + NOISE * rng.normal(size=1000), forgetting_time=50, **start)
    assert is_good(later(model, plant))


def test_forgetting_follows_a_plant_that_has_bent(mixed, tanks, copy_of):
    u, y = tanks.u_train, tanks.y_train + 0.3 * np.square(tanks.y_train - tanks.y_train.mean()) / tanks.y_train.std()
    errors = [copy_of(mixed).update(u, y, forgetting_time=time).after.rmse for time in (None, 100)]
    assert errors[1] < 0.9 * errors[0]


def test_an_update_moves_every_member_and_a_failed_one_none(mixed, tanks, copy_of, monkeypatch):
    model, (u, y) = copy_of(mixed), tanks[2:]
    state = model.simulate(u[:3]).state
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("keras_drgp.recipes.monitoring.widened", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        model.update(u, y + 1)
    np.testing.assert_array_equal(model.simulate(u[3:9], state=state).mean, mixed.simulate(u[3:9], state=state).mean)
    model.update(u, y)
    for new, old in zip(model.members, mixed.members, strict=True):
        assert any(np.any(a != b) for a, b in zip(new.get_weights(), old.get_weights(), strict=True))
    errors = [each.simulate(u[20:], history=(u[:20], y[:20])).score(y[20:]).rmse for each in (model, mixed)]
    assert errors[0] < errors[1]


@given(st.integers(0, 2**31), st.integers(0, 150))
def test_the_likeliest_start_of_a_change_is_that_of_least_squares_from_each_row(seed, start):
    rng = np.random.default_rng(seed)
    mean = rng.normal(size=200)
    errors = 0.3 * rng.normal(size=200) + (np.arange(200) >= start) * (rng.normal() + rng.normal() * mean)
    fits = [np.polyval(np.polyfit(mean[row:], errors[row:], 1), mean[row:]) for row in range(201 - screening.LASTING)]
    found = screening._likeliest_start(screening.Evidence(mean + errors, mean, np.ones(200)))
    assert found == np.argmax([np.sum(np.square(each)) for each in fits])
