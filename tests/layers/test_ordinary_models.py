"""What ordinary Keras scripts do to the layers: XLA, layers after the GP, narrow types, NaN and stateful twins."""

import copy
import warnings
from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd
from keras_drgp import layers

X, Y = np.random.default_rng(0).normal(size=(2, 4, 20, 1)).astype("float32")
SMALL = {"num_features": 3, "seed": 0}
HYBRID = SMALL | {"modal_members": 1, "lstm_members": 1, "lstm_units": 2, "gates": 1}
SEQUENCE_LAYERS = {
    "ModalGP": lambda **more: layers.ModalGP(modes=2, channels=1, **SMALL | more),
    "StateSpaceGP": lambda **more: layers.StateSpaceGP(order=2, **SMALL | more),
    "DeepRecurrentGP": lambda **more: layers.DeepRecurrentGP(hidden_layers=1, horizon=2, **SMALL | more),
    "RecurrentGP": lambda **more: layers.RecurrentGP(horizon=2, return_sequences=True, output="mean", **SMALL | more),
    "HybridGP": lambda **more: layers.HybridGP(1, True, **HYBRID | more),
}


def network(*stack, batch=None):
    return keras.Sequential([keras.Input((None, 1), batch), *stack])


def members_mixed():
    return network(layers.Mixture([SEQUENCE_LAYERS[name]() for name in ("ModalGP", "StateSpaceGP", "DeepRecurrentGP")]))


def packed_layers():
    inputs = keras.Input((None, 1))
    cell = keras.layers.RNN(layers.RecurrentGPCell(1, horizon=1, **SMALL), return_sequences=True, dtype="float64")
    first = layers.RecurrentGP(horizon=1, return_sequences=True, **SMALL)(cell(inputs))
    both = layers.Concatenate()([first, layers.Add()([layers.Rescale(2.0)(first), inputs])])
    return keras.Model(inputs, layers.Mean()(layers.SpectralGP(**SMALL)(both)))


ON_A_GPU = {"members": members_mixed, "packed": packed_layers, "hybrid": lambda: network(SEQUENCE_LAYERS["HybridGP"]())}


def test_those_models_hold_every_public_layer():
    held = {type(each).__name__ for make in ON_A_GPU.values() for each in make()._flatten_layers()}
    assert held >= set(layers.__all__)


@pytest.mark.parametrize("name", ON_A_GPU)
def test_beside_a_gpu_keras_uses_xla_throughout(name, tmp_path):
    model = ON_A_GPU[name]()
    devices = [tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")]
    with mock.patch.object(tf.config, "list_physical_devices", return_value=devices):
        model.compile("adam", "mse")
        history = model.fit(X, Y, validation_data=(X, Y), verbose=0).history
        model.save(tmp_path / "m.keras")
        loaded = keras.saving.load_model(tmp_path / "m.keras", compile=False)
        found, loss = loaded.predict(X, verbose=0), model.evaluate(X, Y, verbose=0, return_dict=True)["loss"]
        assert model.jit_compile and loaded.jit_compile
    np.testing.assert_allclose(found, model(X), atol=1e-5)
    assert np.isfinite(history["loss"][0]) and loss == pytest.approx(history["val_loss"][0])


@pytest.mark.parametrize("functional", [False, True])
def test_error_bars_pass_through_layers_that_rescale_and_rearrange(functional, rng):
    head = keras.Sequential([keras.Input((2,)), layers.SpectralGP(6, output="mean", **SMALL)])
    after = [
        keras.layers.Rescaling([1, -2, 3, 4, 5, 6], 1e5),
        keras.layers.Reshape((3, 2)),
        keras.layers.Normalization(mean=[5, 7], variance=[4, 9], invert=True),
        keras.layers.Dropout(0.5),
        keras.layers.Permute((2, 1)),
    ]
    model = keras.Sequential([keras.Input((2,)), head, *after])
    model = keras.Model(model.inputs[0], model.outputs[0]) if functional else model
    x, gains = rng.normal(size=(400, 2)), np.array([[2, 6, 10], [6, 12, 18]])
    inner, found = kd.predict(head, x), kd.predict(model, x)
    np.testing.assert_allclose(found.variance, gains**2 * inner.variance.reshape(-1, 3, 2).swapaxes(1, 2), rtol=1e-6)
    sizes = np.array([[1, 2, 3], [4, 5, 6]])
    factors = kd.calibrate(model, x, found.mean + sizes * np.sqrt(found.variance) * rng.choice([-1, 1], (400, 2, 3)))
    np.testing.assert_allclose(factors, sizes.T.ravel() ** 2, rtol=0.05)
    with pytest.raises(ValueError, match="Move any other layer"):
        kd.predict(keras.Sequential([model, keras.layers.Activation("relu")]), x)


def test_the_noise_is_learned_in_the_layers_own_units_under_a_rescaling(rng):
    x = rng.uniform(-2, 2, (1500, 1))
    y, layer = 40 + 30 * (x + 0.2 * rng.normal(size=x.shape)), layers.SpectralGP(num_data=500, output="mean", **SMALL)
    model = keras.Sequential([keras.Input((1,)), layer, keras.layers.Rescaling(30.0, 40.0)])
    model.compile(keras.optimizers.Adam(0.02), "mse", steps_per_execution=10)
    model.fit(x[:500], y[:500], 50, epochs=30, verbose=0)
    assert np.sqrt(layer.learned_noise.numpy()) == pytest.approx(0.2, rel=0.2)
    assert 0.92 < kd.predict(model, x[500:]).score(y[500:]).coverage < 0.98


def test_predict_traces_once_until_the_model_changes():
    layer, scale = layers.SpectralGP(output="mean", **SMALL), keras.layers.Normalization(invert=True)
    model = network(layer, scale)
    scale.adapt(Y)
    with mock.patch.object(
        layers.SpectralGP, "_moments", autospec=True, side_effect=layers.SpectralGP._moments
    ) as calls:
        first = kd.predict(model, X)
        layer.log_calibration.assign([np.log(4.0)])
        np.testing.assert_allclose(kd.predict(model, X).variance, 4 * first.variance)
        assert calls.call_count == 1
    scale.adapt(10 * Y)
    for each in (model, copy.deepcopy(model)):
        np.testing.assert_allclose(kd.predict(each, X).variance, 400 * first.variance, rtol=1e-4)


@pytest.mark.parametrize(
    ("offsets", "dtype", "message"),
    [
        ((1e8, 0), "float32", "float32 cannot hold input 0"),
        ((0, 1e6), "float32", "float32 cannot hold output 0.*float64"),
        ((0, 101325), "mixed_float16", "float16 cannot hold output 0.*ends at"),
        ((0, 300), "mixed_bfloat16", "bfloat16 cannot hold output 0"),
    ],
)
def test_a_type_that_cannot_hold_the_data_is_named(offsets, dtype, message, first_order):
    u, y = (x + offset for x, offset in zip(first_order(), offsets, strict=True))
    modal, hybrid = layers.ModalGP(dtype=dtype), layers.HybridGP(1, dtype=dtype, **HYBRID)
    for layer, data, shape in ((modal, (u, y), (None, 1)), (hybrid, [kd.windows(u, y, past=9)], (10, 3))):
        with pytest.warns(UserWarning, match=message):
            layer.adapt(*data)
            layer(keras.Input(shape))
    wide = layers.ModalGP(dtype="float64")
    with warnings.catch_warnings(action="error", category=UserWarning):
        wide.set_weights(modal.get_weights())
        wide(keras.Input((None, 1), dtype="float64"))


@pytest.mark.parametrize("name", ["ModalGP", "HybridGP"])
def test_nan_reaches_no_earlier_step_and_no_other_row(name):
    model, x = network(SEQUENCE_LAYERS[name]()), X.copy()
    x[1, 13] = np.nan
    wanted = model(X).numpy()
    wanted[1, 13:] = np.nan
    np.testing.assert_allclose(model(x), wanted, atol=1e-6)


def test_nan_is_not_predicted_or_calibrated_in_silence():
    layer = layers.SpectralGP(output="mean", **SMALL)
    model = network(layer)
    with pytest.warns(UserWarning, match="inputs hold NaN"):
        kd.predict(model, np.where(X > 1, np.nan, X))
    with pytest.raises(ValueError, match="hold infinity"):
        kd.calibrate(model, X, np.where(X > 1, np.inf, Y))
    assert not layer.log_calibration.numpy().any()
    layer.weight_mean.assign(np.nan * layer.weight_mean)
    with pytest.warns(UserWarning, match="training has diverged"):
        kd.predict(model, X)


@pytest.mark.parametrize("name", SEQUENCE_LAYERS)
def test_weights_move_to_a_stateful_twin_and_back(name):
    model, twin = network(SEQUENCE_LAYERS[name]()), network(SEQUENCE_LAYERS[name](stateful=True, seed=1), batch=4)
    twin.set_weights(model.get_weights())
    np.testing.assert_allclose(np.hstack([twin(X[:, :2]), twin(X[:, 2:4])]), model(X[:, :4]), atol=1e-5)
    model.set_weights(twin.get_weights())


def test_a_stateful_twin_starts_where_the_adapted_layer_does_and_is_saved_where_it_stands(first_order, tmp_path):
    layer, x = SEQUENCE_LAYERS["ModalGP"](), X[:1]
    model = network(layer)
    layer.adapt(*first_order(), start="end")
    twin = network(layers.ModalGP.from_config(layer.get_config() | {"stateful": True}), batch=1)
    twin.set_weights(model.get_weights())
    first = twin(x[:, :3])
    twin.save(tmp_path / "m.keras")
    np.testing.assert_allclose(
        np.hstack([first, keras.saving.load_model(tmp_path / "m.keras")(x[:, 3:])]), model(x), atol=1e-5
    )


def test_empty_sequences_and_states_of_another_batch_are_named():
    layer = SEQUENCE_LAYERS["ModalGP"](return_state=True)
    with pytest.raises(ValueError, match="needs an `initial_state` of shapes"):
        layer(X, initial_state=layer(X[:1])[1:])
    with pytest.raises(ValueError, match="at least one time step"):
        layer(X[:, :0])


def test_adapt_and_training_work_on_two_replicas(python):
    script = """
import tensorflow as tf
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
import keras, keras_drgp as kd
u, y = kd.datasets.simulated("tanks", train=76)[:2]
with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
    layer = kd.layers.HybridGP(4, modal_members=1, lstm_members=1, lstm_units=4, gates=1, num_features=4, seed=0)
    forecaster = keras.Sequential([keras.Input((12, 3)), layer, keras.layers.Reshape((4, 1))])
    simulator = keras.Sequential([keras.Input((None, 1)), keras.layers.Dense(1)])
    whole = kd.windows(u, y)
    for model in (forecaster, simulator):
        model.compile(keras.optimizers.Adam(0.01), "mse")
windows = kd.windows(u, y, past=8, ahead=4, seed=0)  # the last batch has one window, so a replica gets none
layer.adapt(windows)
for model, data in ((forecaster, windows), (simulator, whole)):
    losses = model.fit(data, epochs=8, shuffle=False, verbose=0).history["loss"]
    print(losses[-1] < losses[0])
print(kd.calibrate(forecaster, windows).size, kd.predict(forecaster, windows).mean.shape[0])
"""
    assert python("-c", script).split() == ["True", "True", "4", "65"]
