"""The floor under the variance of a model whose record is too short to show how far its output drifts."""

import copy
import warnings

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from scipy import signal

import keras_drgp as kd

pytestmark = pytest.mark.filterwarnings("ignore:At step", "ignore:From step")


@pytest.fixture(scope="module")
def record():
    """A slow plant with five steps in its first 600 samples, after which the room warms by a quarter of a deviation."""
    rng, pole = np.random.default_rng(0), np.exp(-1 / 150)
    u = np.repeat([0.0, 1, -1, 0.5, -0.5, 0.7, -0.8, 0.3, -0.2], 100)[:, None]
    y = signal.lfilter([0, 1 - pole], [1, -pole], u, axis=0) + 0.0005 * rng.normal(size=(900, 1))
    y += 0.0002 * np.cumsum(rng.normal(size=(900, 1)), 0)
    y[600:] += 0.25 * y[:600].std() * (1 - 0.97 ** np.arange(300))[:, None]
    return u, y


@pytest.fixture(scope="module")
def model(record, small):
    model = small(family="linear", latent_width=1)
    with pytest.warns(UserWarning, match="slow drift"):
        model.fit(record[0][:600], record[1][:600], verbose=0)
    return model


@pytest.fixture(scope="module")
def bare(model):
    bare = copy.deepcopy(model)
    bare.variance_floor.assign([0.0])
    return bare


def test_it_covers_a_drift_that_training_did_not_show_and_leaves_the_filter_alone(model, bare, record):
    u, y = (each[600:] for each in record)
    assert bare.evaluate(u, y).coverage < 0.7 and model.evaluate(u, y).coverage > 0.9
    assert np.sqrt(model.simulate(u).variance[-1]) == pytest.approx(0.15 * record[1][:600].std(), rel=0.01)
    np.testing.assert_array_equal(model.simulate(u).mean, bare.simulate(u).mean)
    np.testing.assert_array_equal(model.filter(u, y).variance, bare.filter(u, y).variance)


def test_it_goes_on_across_calls_and_adds_to_an_inputs_variance(model, bare, record):
    u = record[0][600:700]
    later = model.simulate(u[30:], state=model.simulate(u[:30]).state)
    np.testing.assert_allclose(later.variance, model.simulate(u).variance[30:])
    added = [each.simulate(u, input_variance=0.1).variance - each.simulate(u).variance for each in (model, bare)]
    np.testing.assert_allclose(*added, atol=1e-12)


@pytest.mark.parametrize("before", [0, 150])
def test_samples_spread_as_it_says_by_drifting_and_not_by_noise(model, record, before):
    u = record[0][600:]
    state = model.simulate(u[:before]).state if before else None
    paths = model.sample(u[before : before + 100], 2000, state=state, seed=0)
    expected = model.simulate(u[before : before + 100], state=state).variance
    np.testing.assert_allclose(paths.var(0), expected, rtol=0.2)
    assert np.corrcoef(paths[:, -1, 0], paths[:, -11, 0])[0, 1] > 0.8


def test_the_stored_the_compact_the_served_and_the_nested_model_have_it(model, record, tmp_path):
    u = record[0][600:700]
    expected = model.simulate(u).variance
    model.save(tmp_path / "m.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "m.keras").simulate(u).variance, expected)
    np.testing.assert_allclose(model.compact().simulate(u).variance[-1], expected[-1])
    np.testing.assert_allclose(model(u[None])[0, ..., 1], expected, rtol=1e-6)
    kd.export(model, tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served")).signatures["serving_default"]
    np.testing.assert_allclose(served(u=tf.constant(u[None], tf.float32))["variance"][0], expected, rtol=1e-4)


def test_onnx_has_it(model, record, tmp_path):
    u = record[0][600:700]
    kd.export(model, tmp_path / "m.onnx", format="onnx")
    (variance,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(["variance"], {"u": np.float32(u[None])})
    np.testing.assert_allclose(variance[0], model.simulate(u).variance, rtol=1e-3)


def test_an_update_finds_the_drift_as_if_there_were_no_floor(model, bare, record):
    offsets = [copy.deepcopy(each).update(record[0][600:], record[1][600:]).offset for each in (model, bare)]
    assert offsets[0] == offsets[1] and offsets[0] != 0


def test_a_calibration_on_enough_independent_errors_takes_its_place(model, record, rng):
    u, few, many = np.tile(record[0], (3, 1)), copy.deepcopy(model), copy.deepcopy(model)
    kd.calibrate(few, *record)
    kd.calibrate(many, u, model.simulate(u).mean + 0.01 * rng.normal(size=u.shape))
    assert few.variance_floor.numpy() == model.variance_floor.numpy() and many.variance_floor.numpy() == 0


def adapted_layer(u, y):
    """A single layer that is adapted on 400 samples, and one run that is scored on the next 200."""
    layer = kd.layers.ModalGP(1)
    layer.adapt(u[:400], y[:400])
    held_out = u[None, :600], np.where(np.arange(600)[:, None] < 400, np.nan, y[:600])[None]
    return keras.Sequential([keras.Input((None, 1)), layer]), held_out


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_single_layer_leaves_room_for_a_drift_in_any_units(record, unit):
    u, y = record[0], unit * (record[1] + 5)
    network, held_out = adapted_layer(u, y)
    before = kd.predict(network, u[None])
    with pytest.warns(UserWarning, match="only a few swings"):
        factor = kd.calibrate(network, *held_out)
    found = kd.predict(network, u[None])
    np.testing.assert_allclose(found.variance, factor * before.variance, rtol=1e-5)
    assert np.sqrt(found.variance[0, 400:600].mean()) == pytest.approx(0.15 * y[:600].std(), rel=0.05)
    assert kd.Simulation(found.mean[0, 600:], found.variance[0, 600:]).score(y[600:]).coverage > 0.9
    assert kd.calibrate(network, *held_out) == pytest.approx(1)


def test_a_run_that_cannot_show_a_drift_never_narrows_a_layer_and_one_that_can_does(record, rng):
    network, held_out = adapted_layer(*record)
    network.layers[0].scale_variance(np.array([1e6]))
    assert kd.calibrate(network, *held_out) == 1
    u = rng.normal(size=(1, 400, 1))
    assert kd.calibrate(network, u, kd.predict(network, u).mean + 0.01 * rng.normal(size=u.shape)) < 0.1


@pytest.mark.parametrize("shape", [(24,), (24, 1)])
def test_a_forecast_gets_as_much_of_the_floor_as_its_steps_have_regained(shape):
    x = np.linspace(-1, 1, 40)[:, None]
    head = kd.layers.SpectralGP(24, num_features=16, output="mean")
    head.adapt(x, np.tile(x, 24))
    head.scale_variance(np.full(24, 1e-6))
    network = keras.Sequential([keras.Input((1,)), head, keras.layers.Reshape(shape)])
    mean = kd.predict(network, x).mean
    kd.calibrate(network, x, mean + 1e-4)
    deviations = np.sqrt(kd.predict(network, x).variance.mean(0) / mean.var(0)).ravel()
    steps = np.arange(1, 25) if len(shape) == 2 else np.ones(24)
    np.testing.assert_allclose(deviations, 0.15 * np.sqrt(1 - 0.99 ** (2 * steps)), rtol=1e-3)


def test_a_single_layer_on_a_quick_plant_is_calibrated_in_silence(first_order):
    network, held_out = adapted_layer(*(each[:, None] for each in first_order(600)))
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        kd.calibrate(network, *held_out)
    assert [str(each.message) for each in said if each.category is UserWarning] == []
