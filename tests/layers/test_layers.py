import keras
import numpy as np
import pytest
import tensorflow as tf
import twins

import keras_drgp as kd
from keras_drgp.common.spec import VARIANTS
from keras_drgp.layers import Mean, RecurrentGP, RecurrentGPCell, SpectralGP
from keras_drgp.maths import bound
from keras_drgp.maths.statistics import Inputs

X = np.random.default_rng(0).normal(size=(4, 6, 2))


def recurrent(**options):
    return RecurrentGP(**{"horizon": 2, "num_features": 5, "return_sequences": True, "seed": 0} | options)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", [SpectralGP, RecurrentGP])
def test_config_build_call_and_gradient(kind, variant):
    layer = kind(2, num_features=5, variant=variant, num_data=50, learn_spectral_variance=True, seed=1)
    twin = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layer))
    assert twin.get_config() == layer.get_config()
    with tf.GradientTape() as tape:
        output = layer(X[:, :3], training=True)
        loss = tf.cast(tf.reduce_sum(output), tf.float32) + sum(layer.losses)
    assert output.dtype == tf.float64
    assert (
        tuple(output.shape)
        == layer.compute_output_shape((4, 3, 2))
        == ((4, 2, 3) if kind is RecurrentGP else (4, 3, 2, 3))
    )
    assert np.all(output[..., 1] > output[..., 2])
    np.testing.assert_array_equal(twin(X[:, :3], training=True), output)
    for weight, gradient in zip(layer.trainable_weights, tape.gradient(loss, layer.trainable_weights), strict=True):
        assert np.isfinite(gradient).all() and np.any(gradient), weight.name
    assert len(layer.losses) == len(layer.metrics) == 1 + variant.startswith("vss") + (variant not in ("ss", "vss"))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("training", [True, False])
def test_the_loss_with_the_added_terms_is_the_negative_bound_per_sample(variant, training, rng):
    x, variance, y = rng.normal(size=(12, 3)), np.full((1, 3), 0.05), rng.normal(size=(12, 2))
    layer = SpectralGP(2, num_features=4, variant=variant, num_data=12, propagation="joint")
    layer.build([(None, 3)] * 2)
    p = twins.random_gp(layer.spec, rng)
    layer.assign(p)
    p = twins.tensors(p)
    sums = bound.sums(layer.spec, p, Inputs(*map(tf.constant, (x[:, :0], x, variance))), tf.constant(y))
    for size in (12, 4):
        losses = []
        for rows in np.arange(12).reshape(-1, size):
            output = layer((x[rows], np.repeat(variance, size, 0)), training=training)
            losses.append(kd.losses.GaussianNLL()(y[rows], output) + sum(layer.losses))
        assert np.mean(losses) == pytest.approx(-bound.uncollapsed(layer.spec, p, sums).numpy() / 12, rel=1e-5)


def test_without_num_data_the_kl_is_scaled_as_for_a_thousand_samples_and_frozen_layers_add_none():
    layers = [SpectralGP(seed=0), SpectralGP(seed=0, num_data=1000), SpectralGP(seed=0, trainable=False)]
    for layer in layers:
        layer(X)
    assert layers[0].losses[0] == layers[1].losses[0] > 0
    assert not layers[2].losses


def test_all_three_forms_of_input_agree():
    first, layer, pair, plain = SpectralGP(2, seed=0), *(SpectralGP(seed=1) for _ in range(3))
    moments = first(X)
    np.testing.assert_allclose(layer(moments), pair((moments[..., 0], moments[..., 1])), atol=1e-12)
    np.testing.assert_allclose(plain(X), pair((X, 0 * X)), atol=1e-12)
    np.testing.assert_allclose(recurrent()(X), recurrent()((X, 0 * X)), atol=1e-12)
    assert np.all(recurrent()((X, 0 * X + 0.1))[..., 1] > recurrent()(X)[..., 1])


def test_states_continue_a_run_and_a_stateful_layer_keeps_them():
    layer, stateful = recurrent(units=2, return_state=True), recurrent(units=2, stateful=True)
    whole = layer(X)[0]
    first, *states = layer(X[:, :2])
    np.testing.assert_allclose(np.hstack([first, layer(X[:, 2:], initial_state=states)[0]]), whole, atol=1e-12)
    np.testing.assert_allclose(np.hstack([stateful(X[:, :2]), stateful(X[:, 2:])]), whole, atol=1e-12)
    stateful.reset_state()
    np.testing.assert_allclose(stateful(X), whole, atol=1e-12)
    np.testing.assert_allclose(recurrent(units=2, return_sequences=False)(X), whole[:, -1], atol=1e-12)
    with pytest.raises(ValueError, match="initial_state"):
        layer(X, initial_state=states[:1])


def test_symbolic_states_connect_an_encoder_to_a_decoder():
    inputs = keras.Input((None, 2))
    _, *states = recurrent(return_state=True)(inputs)
    model = keras.Model(inputs, SpectralGP(seed=0)(recurrent()(inputs, initial_state=states)))
    np.testing.assert_allclose(model(X), SpectralGP(seed=0)(recurrent()(np.hstack([X, X])))[:, 6:], atol=1e-5)


def test_masked_steps_are_skipped_by_the_layers_the_loss_and_the_metrics(rng):
    model = keras.Sequential([keras.Input((None, 2)), keras.layers.Masking(), recurrent(), SpectralGP(num_features=4)])
    model.compile(loss=kd.losses.GaussianNLL(), metrics=[kd.metrics.RMSE()], run_eagerly=True)
    y = rng.normal(size=(4, 6, 1))
    padded_x, padded_y = np.insert(X, [2, 6], 0.0, axis=1), np.insert(y, [2, 6], 99.0, axis=1)
    np.testing.assert_allclose(np.delete(model(padded_x), [2, 7], axis=1), model(X), atol=1e-12)
    padded, plain = (model.evaluate(*data, verbose=0, return_dict=True) for data in ((padded_x, padded_y), (X, y)))
    assert padded == pytest.approx(plain, rel=1e-5)


def test_batch_length_and_width_of_one():
    assert SpectralGP()(recurrent(horizon=1, num_features=1)(X[:1, :1, :1])).shape == (1, 1, 1, 3)


def test_the_cell_runs_under_the_stock_wrapper():
    stock = keras.layers.RNN(
        RecurrentGPCell(2, horizon=2, num_features=5, seed=0), return_sequences=True, dtype="float64"
    )
    np.testing.assert_allclose(stock(X), recurrent(units=2, input_horizon=1)(X)[..., 0], atol=1e-12)


def test_without_recurrence_only_the_input_window_matters():
    layer, changed = recurrent(recurrent=False), X + (np.arange(6) == 0)[:, None]
    np.testing.assert_allclose(layer(changed)[:, 2:], layer(X)[:, 2:], atol=1e-12)
    assert not np.allclose(layer(changed)[:, 1], layer(X)[:, 1])


@pytest.mark.parametrize("variant", ["ss", "nystrom"])
def test_adapt_places_the_layer_on_the_data(variant, rng):
    x = 500 + 100 * rng.normal(size=(200, 1))
    y = 30 * np.sin(x / 100)
    layer = SpectralGP(variant=variant, num_features=30, seed=0)
    layer.adapt(x, y)
    assert np.sqrt(np.mean(np.square(layer(x)[..., 0] - y))) < 1.5
    sequences = recurrent(variant=variant)
    sequences.adapt(tf.data.Dataset.from_tensor_slices((x.reshape(20, 10, 1),) * 2).batch(8))
    assert np.all(np.abs(sequences.cell.pseudo_inputs[:, :2] - 500) < 400)
    assert np.all(sequences.cell.log_lengthscales[:2] > np.log(100))


class Careless(keras.Model):
    def __init__(self):
        super().__init__()
        self.gp, self.dense = SpectralGP(), keras.layers.Dense(1)

    def call(self, x):
        return self.dense(self.gp(x))


def test_a_stock_layer_or_loss_refuses_moments():
    inner = keras.Sequential([keras.Input((2,)), SpectralGP()])
    for mistake in (
        lambda: keras.Sequential([keras.Input((2,)), SpectralGP(), keras.layers.Dense(1)]),
        lambda: keras.layers.Dense(1)(inner(keras.Input((2,)))),
        lambda: keras.layers.Concatenate()([SpectralGP()(X), SpectralGP()(X)]),
        lambda: Careless()(X),
    ):
        with pytest.raises(ValueError, match=r"layers\.Mean\(\)"):
            mistake()
    inner.compile("adam", "mse")
    with pytest.raises(ValueError, match="GaussianNLL"):
        inner.fit(X[:, 0], X[:, 0, :1], verbose=0)
    assert keras.layers.Dense(5)(Mean()(SpectralGP()(X))).shape == (4, 6, 5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SpectralGP(0), "units"),
        (lambda: SpectralGP(variant="ip3"), "Unknown variant 'ip3'"),
        (lambda: SpectralGP(variant="nystrom", kernel="matern32"), "closed form"),
        (lambda: SpectralGP(dtype="float32"), "float64"),
        (lambda: recurrent()(X[0]), r"\(batch, time, channels\)"),
        (lambda: recurrent(stateful=True)(keras.Input((None, 2))), "batch size"),
        (lambda: SpectralGP().adapt(X * np.nan), "NaN"),
        (lambda: Mean()(X), "GP layer's output"),
        (lambda: kd.losses.GaussianNLL()(X[..., :1], RecurrentGP()(X)), "return_sequences"),
        (lambda: SpectralGP.from_config({"format_version": 99}), "Upgrade keras-drgp"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_failed_factorisation_names_its_layer():
    layer = SpectralGP(variant="nystrom", name="culprit")
    layer.build((None, 2))
    layer.log_lengthscales.assign([np.nan, 0])
    with pytest.raises(tf.errors.InvalidArgumentError, match="'culprit' could not factorise"):
        layer(X)


def test_metrics_agree_with_scipy_and_skip_missing_targets(rng):
    from scipy import stats

    mean, variance, y = X, rng.uniform(0.2, 2, X.shape), X + rng.normal(size=X.shape)
    y[0, :3, 1] = np.nan
    normal, moments = stats.norm(mean, np.sqrt(variance)), np.stack([mean, variance, variance / 2], -1)
    inside = np.abs(normal.cdf(y) - 0.5)[~np.isnan(y)] <= 0.4
    assert kd.metrics.RMSE()(y, moments).numpy() == pytest.approx(np.sqrt(np.nanmean(np.square(y - mean))), rel=1e-5)
    assert kd.metrics.NLPD()(y, moments).numpy() == pytest.approx(-np.nanmean(normal.logpdf(y)), rel=1e-5)
    assert kd.metrics.Coverage(0.8)(y, moments).numpy() == pytest.approx(inside.mean(), rel=1e-5)


def test_windows_stay_inside_their_records():
    u = [np.arange(7.0), 100 + np.arange(5.0)]
    batches = list(kd.windows(u, [-each for each in u], 4, stride=2, warm_up=1, batch_size=2, shuffle=False))
    x, y = (np.concatenate(part)[..., 0] for part in zip(*batches, strict=True))
    np.testing.assert_array_equal(x, [[0, 1, 2, 3], [2, 3, 4, 5], [100, 101, 102, 103]])
    np.testing.assert_array_equal(y[:, 1:], -x[:, 1:])
    assert np.isnan(y[:, 0]).all() and x.dtype == np.float64
    with pytest.raises(ValueError, match="less than `length`"):
        kd.windows(u, u, 6)
