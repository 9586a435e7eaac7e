"""Layers that return ordinary tensors, under stock losses."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd
from keras_drgp.layers import RecurrentGP, SpectralGP

X = np.random.default_rng(0).normal(size=(4, 6, 2)).astype("float32")


def stack(first, second):
    lags = RecurrentGP(2, horizon=2, num_features=5, return_sequences=True, seed=0, output=first)
    inputs = keras.Input((None, 2))
    return keras.Model(inputs, SpectralGP(num_features=5, seed=1, output=second)(lags(inputs)))


def test_every_form_has_the_packed_ones_moments():
    packed = stack("moments", "moments")(X).numpy()
    mean, variance = stack("pair", "pair")(X)
    np.testing.assert_allclose(np.stack([mean, variance], -1), packed[..., :2], rtol=1e-4, atol=1e-6)
    found = kd.predict(stack("pair", "mean"), X)
    np.testing.assert_allclose(np.stack([found.mean, found.variance], -1), packed[..., :2], rtol=1e-4, atol=1e-6)


def test_a_mean_is_an_ordinary_tensor_and_variances_pass_through_it():
    model = stack("mean", "mean")
    plain, found = model.predict(X, verbose=0), kd.predict(model, X)
    assert (plain.shape, plain.dtype) == ((4, 6, 1), np.float32)
    np.testing.assert_allclose(found.mean, plain, atol=1e-6)
    inputs = keras.Input((None, 2))
    cut = keras.Model(inputs, model.layers[2](keras.layers.Rescaling(1.0)(model.layers[1](inputs))))
    assert np.all(found.variance > kd.predict(cut, X).variance)
    with pytest.raises(ValueError, match="straight from a GP layer"):
        kd.predict(keras.Sequential([model, keras.layers.Dense(1)]), X)


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_the_squared_error_teaches_the_noise_and_weighs_the_prior_as_the_bound_does(noise, rng):
    x = rng.uniform(-2, 2, (1500, 1))
    y, layer = np.sin(2 * x) + noise * rng.normal(size=x.shape), SpectralGP(num_data=500, seed=0, output="mean")
    model = keras.Sequential([keras.Input((1,)), layer])
    model.compile(keras.optimizers.Adam(0.01), "mse", metrics=["mae"], steps_per_execution=10)
    model.fit(x[:500], y[:500], 50, epochs=60, verbose=0, shuffle=False)
    scores = kd.predict(model, x[500:]).score(y[500:])
    assert scores.rmse < 1.2 * noise and 0.9 <= scores.coverage <= 0.995
    assert np.sqrt(layer.learned_noise.numpy()) == pytest.approx(noise, rel=0.2)
    assert layer.kl_weight.numpy() == pytest.approx(2 * layer.learned_noise.numpy()[0], rel=0.1)


def test_windows_serve_a_stock_loss_and_a_model_is_calibrated_saved_and_exported(tanks, tmp_path):
    keras.utils.set_random_seed(0)
    u, y = ((x - 5) / 2.5 for x in tanks[:2])
    y[30:40] = np.nan
    layers = [keras.layers.LSTM(4, return_sequences=True), SpectralGP(num_features=8, output="mean")]
    model = keras.Sequential([keras.Input((None, 1)), *layers])
    model.compile(keras.optimizers.Adam(0.02), "mse")
    losses = model.fit(kd.windows(u, y, 20, warm_up=5).repeat(1), epochs=5, shuffle=False, verbose=0).history["loss"]
    assert losses[-1] < 0.7 * losses[0]
    before, factor = kd.predict(model, u[None]), kd.calibrate(model, u[None], y[None])
    model.save(tmp_path / "m.keras")
    kd.export(keras.saving.load_model(tmp_path / "m.keras"), tmp_path / "1")
    loaded = tf.saved_model.load(str(tmp_path / "1"))
    np.testing.assert_allclose(loaded.serve(np.float32(u[None]))["variance"], factor * before.variance, rtol=1e-4)


def test_stock_wrappers_and_policies_take_a_plain_layer():
    layer = SpectralGP(num_features=3, seed=0, output="mean")
    np.testing.assert_allclose(keras.layers.TimeDistributed(layer)(X), layer(X), atol=1e-6)
    both = keras.layers.Bidirectional(RecurrentGP(horizon=1, num_features=3, output="mean"), merge_mode="mul")
    assert both(X).shape == (4, 1)
    assert SpectralGP(num_features=3, output="mean", dtype="mixed_float16")(X).dtype == tf.float16


def test_litert_is_refused_with_the_way_that_works(tmp_path):
    model = keras.Sequential([keras.Input((4, 1)), kd.layers.ModalGP()])
    with pytest.raises(ValueError, match='format="onnx"'):
        model.export(tmp_path / "m.tflite", format="litert")
    assert not list(tmp_path.iterdir())
