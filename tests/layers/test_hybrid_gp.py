"""`HybridGP`, on records and on windows."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import signal

import keras_drgp as kd
from keras_drgp.common.spec import VARIANTS
from keras_drgp.layers import HybridGP

X = np.random.default_rng(0).normal(size=(3, 9, 2))
SMALL = {"modal_members": 2, "lstm_members": 2, "lstm_units": 3, "gates": 2, "num_features": 4, "seed": 0}


def shaken(return_sequences=True, **options):
    """A layer with none of its weights at their start."""
    layer, rng = HybridGP(2, return_sequences, dtype="float64", **SMALL | options), np.random.default_rng(0)
    layer.build((3, None, 2))
    for weight in layer.trainable_weights:
        weight.assign_add(0.03 * rng.normal(size=weight.shape))
    return layer


def arrays(dataset):
    return [np.concatenate(each) for each in zip(*dataset, strict=True)]


def test_states_masks_and_the_last_step_are_as_an_lstms():
    layer, stateful, last = shaken(return_state=True), shaken(stateful=True), shaken(False)
    whole, (first, state) = layer(X)[0], layer(X[:, :4])
    np.testing.assert_allclose(np.hstack([first, layer(X[:, 4:], initial_state=[state])[0]]), whole, atol=1e-10)
    np.testing.assert_allclose(np.hstack([stateful(X[:, :4]), stateful(X[:, 4:])]), whole, atol=1e-10)
    mask = np.tile([True, False, True, True, False, True, False], (3, 1))
    padded = np.insert(X[:, :4], [1, 3, 4], np.nan, 1)
    found, end = layer(padded, mask=tf.constant(mask))
    np.testing.assert_allclose(found.numpy()[:, mask[0]], first, atol=1e-10)
    np.testing.assert_allclose(end, state, atol=1e-10)
    np.testing.assert_allclose(last(padded, mask=tf.constant(mask)), first[:, -1], atol=1e-10)
    np.testing.assert_allclose(shaken(False, go_backwards=True)(X[:, ::-1]), whole[:, -1], atol=1e-10)


def test_its_gradient_is_that_of_finite_differences(rng):
    layer, x = shaken(), tf.Variable(X)

    def loss():
        return tf.reduce_sum(tf.square(layer(tf.identity(x))))

    with tf.GradientTape() as tape:
        total = loss()
    weights = [x, *layer.trainable_weights]
    for weight, gradient in zip(weights, tape.gradient(total, weights), strict=True):
        start, direction, ends = weight.numpy(), rng.normal(size=weight.shape), []
        for step in (1e-6, -1e-6, 0):
            weight.assign(start + step * direction)
            ends.append(loss().numpy())
        assert np.sum(gradient * direction) == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_a_member_trains_as_it_would_beside_any_others():
    gradients = []
    for change in (0.0, 0.5):
        layer = shaken()
        modal, lstm = layer.trainable_weights
        lstm.assign_add(np.full(lstm.shape, change))
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.square(layer(X, training=True) - 1)) + tf.cast(sum(layer.losses), tf.float64)
        gradients.append(tape.gradient(loss, [modal, lstm]))
    np.testing.assert_allclose(gradients[0][0], gradients[1][0], atol=1e-9)
    assert not np.allclose(gradients[0][1], gradients[1][1], atol=1e-3)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_adds_its_terms_and_has_a_gradient(variant):
    layer = HybridGP(2, True, **SMALL | {"variant": variant, "lstm_members": int(variant != "ss")})
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(tf.square(layer(X, training=True))) + sum(layer.losses)
    assert len(layer.losses) == 1 and layer.losses[0] > 0
    assert all(0 < np.abs(each).max() < np.inf for each in tape.gradient(loss, layer.trainable_weights))


def test_adapted_to_padded_records_it_holds_their_linear_model_with_its_dead_time(rng, tmp_path):
    u = 50 + np.repeat(rng.uniform(-1, 1, (3, 40, 1)), 5, 1)
    u[:, :30] = 50
    clean = 7 + signal.lfilter([0] * 9 + [0.3], [1, -0.7], u - 50, axis=1)
    mask = np.arange(200) < np.array([[200], [150], [4]])
    x, y = u * mask[..., None], (clean + 0.02 * rng.normal(size=u.shape)) * mask[..., None]
    layer = HybridGP(1, True, **SMALL)
    model = keras.Sequential([keras.Input((None, 1)), keras.layers.Masking(), layer])
    layer.adapt(x, y, mask=mask)
    kd.calibrate(model, x, y)
    assert max(layer.arch.delays) > 4 and layer.shares.numpy()[2:4].sum() < 0.01
    model.save_weights(tmp_path / "m.weights.h5")
    fresh = HybridGP(1, True, stateful=True, **SMALL)
    twin = keras.Sequential([keras.Input((None, 1), 3), keras.layers.Masking(), fresh])
    twin.load_weights(tmp_path / "m.weights.h5")
    found = np.hstack([twin(u[:, :103]), twin(u[:, 103:])])
    np.testing.assert_allclose(found, model(u), atol=1e-4)
    assert np.sqrt(np.mean(np.square(found - clean)[:, 20:])) < 0.01


def test_windows_hold_the_past_the_inputs_ahead_and_no_later_measurement():
    u, y = np.arange(7.0), np.array([np.nan, 11, 12, np.nan, 14, np.nan, 16])
    x, targets = arrays(kd.windows(u, y, past=3, ahead=2, shuffle=False))
    assert x[0].T.tolist() == [[1, 2, 3, 4, 5], [11, 12, 12, 12, 12], [0, 0, 0, 1, 1]]
    np.testing.assert_equal(targets[..., 0], [[14, np.nan], [np.nan, 16]])
    assert (arrays(kd.windows(u, y, past=3, ahead=2, shuffle=False, weights=True))[2] > 0).tolist() == [[1, 0], [0, 1]]
    assert arrays(kd.windows(None, [u, u[:5]], past=3, ahead=2))[0].shape == (4, 5, 2)


def test_on_windows_it_beats_its_least_squares_in_any_units_and_is_calibrated_for_each_step(tmp_path):
    u, y = kd.datasets.simulated("tanks", train=1500)[:2]
    u, y = 1e-3 * u, 1e5 + 1e3 * y
    train, held_out, test = (
        kd.windows(u[a:b], y[a:b], past=8, ahead=6, shuffle=not a, seed=0)
        for a, b in ((0, 600), (600, 1000), (1000, 1500))
    )
    layer, wanted = HybridGP(6, **SMALL | {"lstm_units": 8, "num_features": 12}), arrays(test)[1]
    layer.adapt(train)
    model = keras.Sequential([keras.Input((14, 3)), layer, keras.layers.Reshape((6, 1))])
    layer.shares.assign(np.eye(5)[-1])
    linear = kd.predict(model, test).score(wanted).rmse
    model.compile(keras.optimizers.Adam(0.01), "mse")
    model.fit(train, epochs=12, shuffle=False, verbose=0)
    assert kd.calibrate(model, held_out).shape == (6,)
    model.save(tmp_path / "m.keras")
    found = kd.predict(keras.saving.load_model(tmp_path / "m.keras"), test)
    low, high = found.interval(0.95)
    covered, widths = ((low < wanted) & (wanted < high)).mean((0, 2)), (high - low).mean((0, 2))
    assert found.score(wanted).rmse < 0.85 * linear and layer.shares[-1] < 0.1
    assert covered.min() > 0.88 and covered.max() < 0.995 and widths[-1] > widths[0]


def test_the_members_that_read_changes_still_correct_a_plant_whose_level_has_drifted(rng):
    u = np.repeat(rng.uniform(-1, 1, 300), 2)
    steps = np.abs(np.diff(u, prepend=0))
    y = signal.lfilter([0, 1], [1, -1], steps - steps.mean())
    train = kd.windows(u[:400], y[:400], past=4, ahead=3, seed=0)
    x, wanted = arrays(kd.windows(u[400:], y[400:] + 15, past=4, ahead=3))
    layer = HybridGP(3, **SMALL | {"modal_members": 0, "lstm_units": 12})
    layer.adapt(train)
    model = keras.Sequential([keras.Input((7, 3)), layer, keras.layers.Reshape((3, 1))])
    model.compile(keras.optimizers.Adam(0.01), "mse")
    model.fit(train, epochs=15, shuffle=False, verbose=0)
    errors = []
    for shares in np.eye(3):
        layer.shares.assign(shares)
        errors.append(np.std(model(x) - wanted))
    changes, levels, linear = errors
    assert changes < 0.8 * min(levels, linear)


def test_padding_after_a_window_with_steps_ahead_changes_no_members_forecast(first_order):
    x, y = arrays(kd.windows(*first_order(), past=4, ahead=3))
    layer, mask = HybridGP(3, dtype="float64", **SMALL), np.tile(np.arange(7) > 1, (len(x), 1))
    layer.adapt(x, y)
    np.testing.assert_allclose(
        layer(x, mask=tf.constant(mask)), layer(np.roll(x, -2, 1), mask=tf.constant(np.roll(mask, -2, 1))), atol=1e-10
    )


def test_kerass_own_windows_arrays_and_padded_windows_give_the_same_start(first_order):
    series = np.stack(first_order(), 1)
    dataset = keras.utils.timeseries_dataset_from_array(series[:-1], series[6:, 1], 6, batch_size=50)
    (x, y), found = arrays(dataset), []
    mask = np.tile(np.arange(8) < 6, (len(x), 1))
    for data, real in (((dataset,), None), ((x, y), None), ((np.pad(x, [(0, 0), (0, 2), (0, 0)]), y), mask)):
        layer = HybridGP(1, dtype="float64", **SMALL)
        layer.adapt(*data, mask=real)
        layer.shares.assign(np.eye(5)[-1])
        found.append(layer(x if real is None else data[0], mask=None if real is None else tf.constant(real))[:, 0])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-8)
    assert np.sqrt(np.mean(np.square(found[0] - y))) < 0.06


def test_it_classifies(rng):
    labels = rng.integers(3, size=192)
    x = np.sin((1 + labels[:, None]) * 0.4 * np.arange(12) + rng.uniform(0, 6, (192, 1)))[..., None]
    model = keras.Sequential([keras.Input((12, 1)), HybridGP(3, **SMALL | {"modal_members": 0, "lstm_units": 8})])
    model.compile(keras.optimizers.Adam(0.01), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(x[:128], labels[:128], epochs=25, verbose=0)
    assert np.mean(model.predict(x[128:], verbose=0).argmax(1) == labels[128:]) > 0.9


def adapted(**options):
    layer = HybridGP(1, **SMALL | options)
    layer.adapt(np.tile(X, (5, 1, 1)), np.arange(15.0))
    return layer


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: HybridGP(1, modal_members=0, lstm_members=0), "lstm_members"),
        (lambda: HybridGP(1).adapt(X[0], X[0, :, :1]), "return_sequences=True"),
        (lambda: HybridGP(1, True).adapt(X, X[:, 0, :1]), "return_sequences=False"),
        (lambda: kd.layers.ModalGP(return_sequences=False).adapt(X, X[:, 0, 0]), "HybridGP"),
        (lambda: HybridGP(1).adapt(X, X[:, :4, :1]), "Give it 4"),
        (lambda: HybridGP(1).adapt(X, X[:, 0, 0]), "at least 10 windows"),
        (lambda: HybridGP(1).adapt(X * np.nan, X[:, 0, 0]), "not finite"),
        (lambda: HybridGP(1).adapt(kd.windows(X[0], X[0, :, 0], past=2).repeat()), "no end"),
        (lambda: HybridGP(1, True).adapt(X[0, :5], X[0, :5, 0]), "longer record; time"),
        (lambda: adapted(stateful=True), "stateful"),
        (lambda: adapted()(X[:, :5]), "windows of 9 steps"),
        (lambda: shaken()(X, measured=X), "make them inputs"),
        (lambda: kd.windows(X[0], X[0], 4, past=2), "takes the place"),
        (lambda: kd.windows(X[0], X[0], ahead=2), "needs `past`"),
        (lambda: kd.windows(X[0], X[0], past=8, ahead=2), "9 samples"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_zeros_that_look_like_padding_are_not_taken_in_silence():
    x = X * (np.arange(9) < np.array([[9], [5], [7]]))[..., None]
    with pytest.warns(UserWarning, match="`mask=`"), pytest.raises(ValueError, match="too short"):
        HybridGP(2, True).adapt(x, x)
