import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd
from keras_drgp.common.spec import VARIANTS
from keras_drgp.layers import Mean, RecurrentGP, SpectralGP

X = np.random.default_rng(0).normal(size=(24, 6, 3)).astype("float32")
Y = np.tanh(np.cumsum(X[..., :1], 1) / 2)


def gp_layers(variant="ss"):
    options = {"num_features": 8, "variant": variant, "num_data": X[..., 0].size}
    return [RecurrentGP(horizon=2, return_sequences=True, name="r", **options), SpectralGP(1, name="s", **options)]


def sequential(variant="ss"):
    return keras.Sequential([keras.Input((None, 3)), keras.layers.LSTM(4, return_sequences=True), *gp_layers(variant)])


def functional(variant="ss"):
    inputs, (recurrent, spectral) = keras.Input((None, 3)), gp_layers(variant)
    return keras.Model(inputs, spectral(keras.layers.Dense(2)(Mean()(recurrent(keras.layers.Dense(2)(inputs))))))


@keras.saving.register_keras_serializable("tests")
class Subclassed(keras.Model):
    def __init__(self, variant="ss", **kwargs):
        super().__init__(**kwargs)
        self.dense, (self.recurrent, self.spectral) = keras.layers.Dense(2), gp_layers(variant)

    def call(self, x):
        return self.spectral(self.recurrent(self.dense(x)))


def train(model, data=None, **options):
    keras.utils.set_random_seed(0)
    model.compile(keras.optimizers.Adam(0.02), kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE()], **options)
    if not tf.distribute.has_strategy():  # with every variable made beforehand, `fit` traces once and not twice
        model.compute_metrics(X[:1, :1], Y[:1, :1], model(X[:1, :1]))
        model.optimizer.build(model.trainable_variables)
    arguments = {"x": X, "y": Y, "batch_size": 12} if data is None else {"x": data}
    return model.fit(**arguments, epochs=15, shuffle=False, verbose=0).history


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)


@pytest.mark.parametrize(
    ("variant", "make"), list(zip(VARIANTS, [sequential, functional, Subclassed] * 3, strict=False))
)
def test_every_variant_trains_with_fit_and_reports_its_terms(variant, make):
    data = tf.data.Dataset.from_tensor_slices((X, Y)).batch(12) if "ip1" in variant else None
    history = train(make(variant), data)
    assert history["loss"][-1] < 0.8 * history["loss"][0]
    terms = ["kl_weights"] + ["kl_spectrum"] * ("vss" in variant) + ["inducing"] * (variant not in ("ss", "vss"))
    assert set(history) == {"loss", "rmse", *(f"{layer}_{term}" for layer in "rs" for term in terms)}
    assert all(history[f"r_{term}"][0] > 0 for term in terms)


def test_the_shortest_hybrid_predicts_with_variances_and_is_traced_once_for_all_lengths():
    model = keras.Sequential(
        [keras.Input((None, 3)), keras.layers.LSTM(16, return_sequences=True), RecurrentGP(horizon=5), SpectralGP(1)]
    )
    model.compile("adam", loss=kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE()])
    model.fit(X, Y[:, -1], batch_size=24, verbose=0)
    predicted = model.predict(X, verbose=0)
    assert predicted.shape == (24, 1, 3) and np.all(predicted[..., 1] > 0)
    graph = tf.function(model).get_concrete_function(tf.TensorSpec([None, None, 3]))
    for part in (X[:1, :1], X[:5, :4]):
        np.testing.assert_allclose(graph(tf.constant(part)), model(part), atol=1e-6)


def test_xla_gives_the_same_training():
    def losses(jit_compile):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((None, 3)), gp_layers("vss")[0], gp_layers("nystrom")[1]])
        data = tf.data.Dataset.from_generator(
            lambda: [(X, Y)], output_signature=(tf.TensorSpec([None, None, 3]), tf.TensorSpec([None, None, 1]))
        )
        history = train(model, data.apply(tf.data.experimental.assert_cardinality(1)), jit_compile=jit_compile)
        assert model.jit_compile == jit_compile
        return history["loss"]

    np.testing.assert_allclose(losses(True), losses(False), rtol=1e-4)


def test_mixed_precision():
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        model = functional()
        history = train(model)
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert history["loss"][-1] < 0.9 * history["loss"][0]
    assert {weight.dtype for weight in model.get_layer("r").weights} == {"float64"}


@pytest.mark.parametrize("make", [sequential, functional, Subclassed])
def test_saving_weights_and_cloning(make, tmp_path):
    model = make()
    model.compile("adam", kd.losses.GaussianNLL(), metrics=[kd.metrics.Coverage(0.9), kd.metrics.NLPD()])
    expected = model(X)
    model.save(tmp_path / "m.keras")
    model.save_weights(tmp_path / "m.weights.h5")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "m.keras")(X), expected)
    clone = keras.models.clone_model(model)
    assert not np.allclose(clone(X), expected)
    clone.load_weights(tmp_path / "m.weights.h5")
    np.testing.assert_array_equal(clone(X), expected)


def test_a_checkpointed_hybrid_loads_and_trains_on(tmp_path):
    model = keras.Sequential([keras.Input((3,)), SpectralGP(2, num_features=8), SpectralGP(1, num_features=8)])
    model.compile("adam", kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE()])
    keep = keras.callbacks.ModelCheckpoint(tmp_path / "m.keras", monitor="rmse", save_best_only=True)
    model.fit(X[:, 0], Y[:, 0], callbacks=[keep], verbose=0)
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    losses = [
        each.fit(X[:, 0], Y[:, 0], epochs=2, shuffle=False, verbose=0).history["loss"] for each in (loaded, model)
    ]
    assert losses[0] == pytest.approx(losses[1])


@pytest.mark.parametrize(("trainable", "jit_compile"), [(False, False), (True, True)])
def test_a_fitted_drgp_is_a_layer(mixed, fitted, copy_of, tanks, tmp_path, trainable, jit_compile):
    original = fitted if jit_compile else mixed  # each family takes long to compile
    inner = copy_of(original)
    inner.trainable = trainable
    model = keras.Sequential([keras.Input((None, 1)), inner, Mean(), keras.layers.Dense(1), SpectralGP(num_features=8)])
    model.compile(keras.optimizers.Adam(1e-3), kd.losses.GaussianNLL(), jit_compile=jit_compile)
    data = kd.windows(tanks.u_train[:240], tanks.y_train[:240], 20, stride=20, warm_up=8, batch_size=12, shuffle=False)
    history = model.fit(data, epochs=4, verbose=0).history
    assert history["loss"][-1] < history["loss"][0]
    assert (history[f"{inner.name}_kl_weights"][0] > 0) == trainable
    assert any(not np.array_equal(a, b) for a, b in zip(inner.weights, original.weights, strict=True)) == trainable
    model.save(tmp_path / "m.keras")
    u = tanks.u_test[None, :3]
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "m.keras")(u), model(u))
