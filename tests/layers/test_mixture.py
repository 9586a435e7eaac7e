"""`Mixture`: layers and models of the user's own, side by side."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_drgp as kd
from keras_drgp.layers import Mixture, ModalGP, SpectralGP

X, Y = np.random.default_rng(0).normal(size=(2, 3, 8, 2)).astype("float32")
REAL = np.arange(8) < np.array([[8], [5], [2]])


def members():
    keras.utils.set_random_seed(0)
    recurrent = keras.layers.LSTM(3, return_sequences=True), keras.layers.GRU(3, return_sequences=True)
    for each in recurrent:
        each.supports_masking = True  # some versions of Keras drop the mask here, and would score a member's padding
    lstm = keras.Sequential([recurrent[0], keras.layers.Dense(2)])
    gru = [recurrent[1], SpectralGP(2, num_features=3, output="mean", seed=0)]
    return [
        ModalGP(2, modes=2, channels=2, num_features=3, seed=0),
        lstm,
        keras.Sequential([*gru, keras.layers.Rescaling(3.0)]),
    ]


def network(layer, *before, batch=None):
    return keras.Sequential([keras.Input((None, 2), batch), *before, layer])


def one_step(model, x, y, weights):
    """The loss that Keras prints, and the gradients, by one step of descent at a rate of 1."""
    before = [each.numpy() for each in model.trainable_weights]
    model.compile(keras.optimizers.SGD(1.0), "mse")
    loss = model.train_on_batch(x, y, weights)
    return loss, [old - new.numpy() for old, new in zip(before, model.trainable_weights, strict=True)]


@pytest.mark.parametrize("left_out", ["nothing", "by a mask", "by weights"])
def test_each_member_gets_the_gradient_that_it_would_get_alone(left_out):
    x = X * REAL[..., None] if left_out == "by a mask" else X
    weights = REAL / REAL.mean() if left_out == "by weights" else None

    def trained(layer):
        model = network(layer, *([keras.layers.Masking()] if left_out == "by a mask" else []))
        if isinstance(layer, Mixture):
            layer.shares.assign([0.7, 0.3, 0.0])
        return one_step(model, x, Y, weights)[1]

    mixed, alone = members(), members()
    wanted = [gradient for member in alone for gradient in trained(member)]
    assert max(np.abs(each).max() for each in wanted) > 0.1
    for found, each in zip(trained(Mixture(mixed)), wanted, strict=True):
        np.testing.assert_allclose(found, each, atol=2e-5)
    np.testing.assert_allclose(mixed[0].learned_noise, alone[0].learned_noise, rtol=1e-4)


def test_the_loss_is_the_members_own_by_shares_and_another_loss_trains_them_as_one():
    layer = Mixture([keras.layers.Dense(2), keras.layers.Dense(2)])
    model = network(layer)
    errors = [np.square(member(X) - Y) for member in layer.members]
    assert one_step(model, X, Y, None)[0] == pytest.approx(np.mean(errors), rel=1e-5)
    np.testing.assert_allclose(layer.learned_noise, np.mean(errors, (1, 2)), rtol=1e-4)
    model.compile(keras.optimizers.SGD(1.0), "mae")
    wanted, before = np.abs(model(X) - Y).mean(), [each.bias.numpy() for each in layer.members]
    step = np.sign(model(X) - Y).mean((0, 1)) / 4
    assert model.train_on_batch(X, Y) == pytest.approx(wanted, rel=1e-5)
    np.testing.assert_allclose([each.bias for each in layer.members], before - step, atol=1e-6)


def test_its_moments_are_those_of_draws_from_its_members(rng):
    own = members()
    layer = Mixture([own[0], own[2]])
    model = network(layer)
    layer.shares.assign([0.3, 0.7])
    parts, found = [kd.predict(network(each), X) for each in layer.members], kd.predict(model, X)
    draws = [
        each.mean + np.sqrt(each.variance) * rng.normal(size=(n, *Y.shape))
        for each, n in zip(parts, (6000, 14000), strict=True)
    ]
    np.testing.assert_allclose(found.mean, 0.3 * parts[0].mean + 0.7 * parts[1].mean, atol=1e-5)
    np.testing.assert_allclose(found.variance, np.concatenate(draws).var(0), rtol=0.07)


def line(slope):
    return keras.layers.Dense(1, kernel_initializer=keras.initializers.Constant(slope))


def test_the_calibrated_variance_is_that_of_the_errors_although_the_members_disagreement_counts_twice(rng):
    layer = Mixture([line(0.0), line(2.0)])
    model = keras.Sequential([keras.Input((1,)), layer, keras.layers.Rescaling(10.0)])
    layer.learned_noise.assign(np.ones((2, 1)))
    x = rng.choice([-1.0, 1.0], (8000, 1))
    y = 10 * (x + 1.55 * rng.normal(size=x.shape))
    kd.calibrate(model, x, y)
    found = kd.predict(model, x)
    assert found.variance.mean() == pytest.approx(np.mean(np.square(found.mean - y)), rel=0.07)


def test_calibration_sets_the_shares_of_nested_mixtures_and_then_the_width(rng):
    inner = Mixture([line(5.0), line(1.0)])
    outer = Mixture([inner, line(2.0)])
    model = keras.Sequential([keras.Input((1,)), outer, keras.layers.Rescaling(-10.0, 3.0)])
    x = rng.choice([-1.0, 1.0], (4000, 1))
    y = 3 - 10 * x + rng.normal(size=x.shape)
    np.testing.assert_allclose(model(x[:2]), 3 - 25 * x[:2])
    kd.calibrate(model, x[:2000], y[:2000])
    scores = kd.predict(model, x[2000:]).score(y[2000:])
    assert inner.shares[1] > 0.99 and outer.shares[0] > 0.99
    assert scores.rmse == pytest.approx(1, abs=0.05) and 0.93 < scores.coverage < 0.97


def test_states_masks_and_stateful_are_as_an_lstms():
    plain, layer, stateful = (Mixture(members(), **{name: True}) for name in ("trainable", "return_state", "stateful"))
    for each in (plain, layer, stateful):
        each.build((3, None, 2))
        each.set_weights(plain.get_weights())
    whole, (first, *states) = plain(X), layer(X[:, :3])
    np.testing.assert_allclose(np.hstack([first, layer(X[:, 3:], initial_state=states)[0]]), whole, atol=1e-5)
    for _ in range(2):
        np.testing.assert_allclose(np.hstack([stateful(X[:, :3]), stateful(X[:, 3:])]), whole, atol=1e-5)
        stateful.reset_state()
    mask = tf.constant(np.tile([True, False, True, True], (3, 1)))
    padded, *ends = layer(np.insert(X[:, :3], 1, 9.0, 1), mask=mask)
    np.testing.assert_allclose(padded.numpy()[:, [0, 2, 3]], first, atol=1e-5)
    np.testing.assert_allclose(np.hstack(ends), np.hstack(states), atol=1e-5)


def test_adapt_reaches_the_members_and_all_is_saved_and_served(tanks, tmp_path):
    lstm = keras.Sequential([keras.layers.LSTM(3, return_sequences=True), keras.layers.Dense(1)])
    layer, (u, y) = Mixture([ModalGP(num_features=3), lstm]), tanks[:2]
    model = keras.Sequential([keras.Input((None, 1)), layer])
    layer.adapt(u, y)
    kd.calibrate(model, u[None], y[None])
    wanted = kd.predict(model, u[None])
    assert layer.shares[0] > 0.9 and wanted.score(y[None]).rmse < 0.5 * y.std()
    model.save(tmp_path / "m.keras")
    kd.export(keras.saving.load_model(tmp_path / "m.keras"), tmp_path / "1")
    served, x = tf.saved_model.load(str(tmp_path / "1")).signatures, tf.constant(u[None], tf.float32)
    for found in (served["serving_default"](u=x), served["step"](u=x, state=served["initial_state"](u=x)["state"])):
        np.testing.assert_allclose([found["mean"], found["variance"]], [wanted.mean, wanted.variance], rtol=1e-3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Mixture([]), "list of Keras layers"),
        (lambda: Mixture([ModalGP()] * 2), "twice"),
        (lambda: network(Mixture([ModalGP(1), ModalGP(2)])), "one shape"),
        (lambda: network(Mixture([ModalGP(1), keras.layers.LSTM(1)])), "return_sequences"),
        (lambda: network(Mixture([SpectralGP()])), 'output="mean"'),
        (lambda: network(Mixture([keras.layers.Conv1D(1, 3, padding="same")], stateful=True), batch=1), "one step"),
        (lambda: Mixture([ModalGP()]).adapt(X, Y, begin="end"), "`begin`"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
