"""What people do with an LSTM gives the right number with a GP layer, or an error that names the fix."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from keras import layers as stock

import keras_drgp as kd
from keras_drgp.layers import Add, Concatenate, Mean, RecurrentGP, RecurrentGPCell, Rescale, SpectralGP

X = np.random.default_rng(0).normal(size=(4, 6, 2)).astype("float32")
Y = X[..., :1] + 1


def recurrent(**options):
    return RecurrentGP(**{"horizon": 2, "num_features": 5, "return_sequences": True, "seed": 0} | options)


def spectral(units=1, **options):
    return SpectralGP(units, **{"num_features": 5, "seed": 0} | options)


def wrap(function):
    inputs = keras.Input((None, 2))
    return keras.Model(inputs, function(inputs))


def test_stock_metrics_score_the_means_and_skip_missing_targets():
    model, y = wrap(spectral()), np.where(X[..., :1] > 1, np.nan, Y)
    metrics = ["mae", keras.metrics.RootMeanSquaredError(name="rms"), keras.metrics.R2Score(name="r2")]
    model.compile(loss=kd.losses.GaussianNLL(), metrics=metrics)
    found, errors = model.evaluate(X, y, verbose=0, return_dict=True), y - model(X)[..., 0]
    expected = [np.nanmean(np.abs(errors)), np.sqrt(np.nanmean(errors**2)), 1 - np.nanmean(errors**2) / np.nanvar(y)]
    assert [found["mae"], found["rms"], found["r2"]] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("variant", ["ss", "vss-ip1"])
def test_the_terms_count_once_however_a_layer_is_called(variant, tmp_path):
    once, twice, stepped = (spectral(2, variant=variant) for _ in range(3))
    models = wrap(once), wrap(lambda x: [twice(x), twice(2 * x)]), wrap(stock.TimeDistributed(stepped))
    outputs = [model(X, training=True) for model in models]
    assert np.sum(models[2].losses) == pytest.approx(np.sum(models[0].losses), rel=1e-6)
    np.testing.assert_allclose(outputs[2], outputs[0], rtol=1e-6)
    models[0](X), models[1](X)
    assert sum(models[1].losses) == sum(models[0].losses) > 0
    kd.export(models[2], tmp_path / "1")
    loaded = tf.saved_model.load(str(tmp_path / "1"))
    served = loaded.serve(X[:, :5])
    np.testing.assert_allclose(served["variance"], once(X[:, :5])[..., 1], rtol=1e-5)


def nested(x):
    return wrap(lambda inner: [stock.Dense(1)(inner), spectral()(inner)])(x)[1]


ROUTES = {
    "Identity": lambda x: stock.Identity()(spectral()(x)),
    "Lambda": lambda x: stock.Lambda(lambda each: each)(spectral()(x)),
    "TimeDistributed": lambda x: stock.TimeDistributed(spectral())(x),
    "Bidirectional": lambda x: stock.Bidirectional(recurrent())(x),
    "slice": lambda x: spectral()(x)[:, 1:],
    "nested": nested,
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_moments_stay_known_as_such(route):
    with pytest.raises(ValueError, match=r"layers\.Mean\(\)"):
        wrap(lambda x: stock.Dense(1)(route(x)))
    head = spectral()
    assert wrap(lambda x: head(route(x)))(X).shape[2:] == (1, 3) and head.moments_input


class Doubling(keras.Model):
    def __init__(self):
        super().__init__()
        self.gp = spectral()

    def call(self, x):
        return self.gp(x) * 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrap(lambda x: spectral()(x) * 2),
        lambda: wrap(lambda x: spectral(2)(x) + keras.ops.cast(x, "float64")[..., None]),
        lambda: wrap(lambda x: spectral()(stock.Lambda(lambda each: each - 1)(spectral()(x)))),
        lambda: wrap(lambda x: stock.Add()([spectral()(x), spectral()(x)])),
        Doubling,
    ],
)
def test_arithmetic_that_spoils_the_variances_is_refused(make):
    with pytest.raises(ValueError, match="Rescale"):
        make().predict(X, verbose=0)


def test_the_small_layers_keep_the_variances_right(tmp_path):
    gp = spectral(2)
    model = wrap(lambda x: Concatenate()([Add()([Rescale([2, -3], 1)(gp(x)), x]), x]))
    model.save(tmp_path / "m.keras")
    found, own = keras.saving.load_model(tmp_path / "m.keras")(X).numpy(), gp(X).numpy()
    np.testing.assert_allclose(found[..., 0], np.concatenate([own[..., 0] * [2, -3] + 1 + X, X], -1), rtol=1e-6)
    np.testing.assert_allclose(found[..., 1], np.concatenate([own[..., 1] * [4, 9], 0 * X], -1))
    np.testing.assert_allclose(wrap(lambda x: Mean()(gp(x) * 2))(X), 2 * own[..., 0], rtol=1e-6)


def test_missing_targets_do_not_shrink_the_data_term():
    moments, loss = spectral()(X), kd.losses.GaussianNLL()
    np.testing.assert_allclose(
        loss(np.where(np.arange(6)[:, None] < 4, np.nan, Y), moments), loss(Y[:, 4:], moments[:, 4:]), rtol=1e-5
    )


@pytest.mark.parametrize("mode", ["concat", "sum", "ave"])
def test_backwards_and_bidirectional(mode):
    forward, backward = recurrent()(X).numpy(), recurrent(go_backwards=True)(X).numpy()
    np.testing.assert_allclose(backward, recurrent()(X[:, ::-1]))
    both = forward + backward[:, ::-1]
    expected = {"concat": np.concatenate([forward, backward[:, ::-1]], 2), "sum": both, "ave": both / [2, 4, 4]}[mode]
    model = wrap(stock.Bidirectional(recurrent(), merge_mode=mode))
    np.testing.assert_allclose(model(X), expected, rtol=1e-5, atol=1e-7)
    assert model.output_shape[2:] == expected.shape[2:] and len(model.losses) == 2
    with pytest.raises(ValueError, match="merge_mode"):
        stock.Bidirectional(recurrent(), merge_mode="mul")(X)


def test_a_mask_leaves_the_states_as_the_unpadded_run_has_them():
    layer, mask = (
        recurrent(units=2, horizon=3, return_state=True),
        np.array([[0, 1, 1, 0, 1, 0]] * 2 + [[1, 0, 0, 0, 0, 0]] * 2, bool),
    )
    moments, *states = layer(np.where(mask[..., None], X, np.nan), mask=tf.constant(mask))
    for rows in (slice(2), slice(2, 4)):
        expected, *ends = layer(X[rows][:, mask[rows][0]])
        for found, wanted in zip([moments[:, -1], *states], [expected[:, -1], *ends], strict=True):
            np.testing.assert_allclose(found[rows], wanted, atol=1e-12)
    assert not np.any(recurrent(zero_output_for_mask=True)(X, mask=tf.constant(mask))[..., 0][~mask])


def test_freezing_and_thawing():
    model = wrap(lambda x: spectral()(recurrent()(x)))
    count, model.trainable = len(model.trainable_weights), False
    assert not model.trainable_weights and not model.losses
    model.trainable = True
    assert len(model.trainable_weights) >= count and len(model.losses) == 2


def test_other_ways_to_save(tmp_path):
    model = wrap(lambda x: spectral()(recurrent()(stock.LSTM(2, return_sequences=True)(x))))
    tf.saved_model.save(model, str(tmp_path / "plain"))
    (found,) = tf.saved_model.load(str(tmp_path / "plain")).signatures["serving_default"](tf.constant(X)).values()
    np.testing.assert_allclose(found, model(X), rtol=1e-5)
    with pytest.raises(ValueError, match=r"\.keras"):
        model.save(tmp_path / "m.h5")
    with pytest.raises(ValueError, match="float64"):
        model.export(tmp_path / "m.tflite", format="litert")
    assert [path.name for path in tmp_path.iterdir()] == ["plain"]


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 5))
def test_the_linear_mean_is_stable_whatever_its_weights(seed, units, horizon):
    cell, rng = RecurrentGPCell(units, horizon=horizon, num_features=2), np.random.default_rng(seed)
    cell.build((None, 1))
    for weight in cell.trainable_weights:
        weight.assign(rng.normal(size=weight.shape))
    companion = np.eye(cell.size, k=-units)
    companion[:units] = cell.linear().numpy()[1:-1].T
    assert np.abs(np.linalg.eigvals(companion)).max() < 1


def test_it_stays_bounded_over_100000_steps(rng):
    layer = recurrent(units=2, horizon=5)
    layer.build((None, None, 1))
    for weight in (layer.cell.reflections, layer.cell.couplings, layer.cell.weight_mean):
        weight.assign(rng.normal(size=weight.shape))
    found = np.abs(tf.function(layer, jit_compile=True)(rng.normal(size=(1, 100_000, 1))))[0]
    assert found[50_000:].max() < 3 * found[:50_000].max() < np.inf


@pytest.mark.parametrize("noise", [0.03, 0.5, 20.0])
def test_the_noise_finds_its_level_under_stock_adam(noise, rng):
    x = rng.uniform(-2, 2, (1500, 1))
    y = np.sin(2 * x) + noise * rng.normal(size=x.shape)
    model = keras.Sequential([keras.Input((1,)), SpectralGP(num_data=500, seed=0)])
    model.compile("adam", kd.losses.GaussianNLL(), metrics=[kd.metrics.Coverage()])
    model.fit(x[:500], y[:500], epochs=50, verbose=0, shuffle=False)
    assert 0.9 <= model.evaluate(x[500:], y[500:], verbose=0, return_dict=True)["coverage"] <= 0.99
    adapted = SpectralGP(seed=0)
    adapted.adapt(x, y)
    assert np.sqrt(adapted(x[:1])[0, 0, 2]) == pytest.approx(noise, rel=0.25)
    assert SpectralGP(noise_variance=0.3)(x[:1]).numpy()[0, 0, 2] == pytest.approx(0.3)


def test_a_calibration_is_saved_and_exported_and_a_callback_does_it(rng, tmp_path):
    x = rng.normal(size=(40, 30, 2)).astype("float32")
    y = rng.normal(size=(40, 30, 2)) * [30, 3]  # both well above the untrained mean, which is part of the error
    model = wrap(lambda each: Rescale(2.0)(spectral(2, noise_variance=0.01)(recurrent()(each))))
    model.compile(keras.optimizers.Adam(1e-5), kd.losses.GaussianNLL())
    callback = kd.Calibration(x[:20], y[:20])
    model.fit(x[:4], y[:4], callbacks=[callback], verbose=0)
    moments = model(x[20:])
    assert callback.factor[0] > 20 * callback.factor[1] and 0.95 < kd.metrics.Coverage()(y[20:], moments) < 0.99
    model.save(tmp_path / "m.keras")
    kd.export(model, tmp_path / "1")
    np.testing.assert_allclose(keras.saving.load_model(tmp_path / "m.keras")(x[20:]), moments)
    loaded = tf.saved_model.load(str(tmp_path / "1"))
    np.testing.assert_allclose(loaded.serve(x[20:])["variance"], moments[..., 1], rtol=1e-5)
    with pytest.raises(ValueError, match="one last GP layer"):
        kd.calibrate(wrap(lambda each: Add()([spectral(2)(each), spectral(2)(each)])), x, y)


def test_fine_tuning_on_shifted_data_and_calibrating_again(rng):
    x = rng.uniform(-2, 2, (900, 1))
    y = np.sin(2 * x) + 0.05 * rng.normal(size=x.shape)
    shifted, layer = y + 0.5 + 0.2 * rng.normal(size=x.shape), SpectralGP(num_data=300, seed=0)
    layer.adapt(x, y)
    model = keras.Sequential([keras.Input((1,)), layer])
    model.compile(keras.optimizers.Adam(0.01), kd.losses.GaussianNLL(), metrics=[kd.metrics.Coverage(), "mae"])
    assert model.evaluate(x, shifted, verbose=0, return_dict=True)["coverage"] < 0.3
    model.fit(
        x[:200],
        shifted[:200],
        epochs=30,
        callbacks=[kd.Calibration(x[200:300], shifted[200:300])],
        verbose=0,
        shuffle=False,
    )
    found = model.evaluate(x[300:], shifted[300:], verbose=0, return_dict=True)
    assert 0.9 <= found["coverage"] <= 0.995 and found["mae"] < 0.2


def test_stock_adam_does_not_wreck_a_state_space_member(small, rng):
    u = np.repeat(rng.uniform(-1, 1, 60), 15)[:, None]
    y = np.cumsum(0.02 * u, 0) + 0.01 * rng.normal(size=u.shape)
    inner = small(family="linear", latent_width=2)
    inner.fit(u[:400], y[:400], verbose=0)
    before, model = inner.simulate(u[400:]).score(y[400:]).rmse, keras.Sequential([keras.Input((None, 1)), inner])
    model.compile("adam", kd.losses.GaussianNLL())
    model.fit(u[None, 400:600], y[None, 400:600], epochs=100, verbose=0)
    assert before != inner.simulate(u[400:]).score(y[400:]).rmse < 1.5 * before


@pytest.mark.parametrize("op", ["square", "abs", "mean", "relu", "reshape", "cumsum"])
def test_no_op_lets_moments_into_a_stock_layer(op):
    arguments = {"mean": (1,), "reshape": ((-1, 3),)}.get(op, ())
    with pytest.raises(ValueError, match=r"layers\.Mean\(\)"):
        wrap(lambda x: stock.Dense(1)(getattr(keras.ops, op)(spectral()(x), *arguments)))


def test_a_subclass_of_a_stock_layer_refuses_moments():
    with pytest.raises(ValueError, match=r"layers\.Mean\(\)"):
        wrap(lambda x: type("Own", (stock.Dense,), {})(1)(spectral()(x)))


def test_the_guards_leave_models_without_a_gp_working():
    class Own(keras.Model):
        def __init__(self):
            super().__init__()
            self.outputs, self.dense = 3, stock.Dense(1)

        def call(self, x):
            for _ in range(1500):
                x = x + 1
            return self.dense(x)

    spectral()
    assert Own().predict(X, verbose=0).shape == (4, 6, 1)
    assert wrap(lambda x: stock.Dense(1)(sum([x] * 400, x)))(X).shape == (4, 6, 1)
