"""`ModalGP`, `StateSpaceGP` and `DeepRecurrentGP`, in the place of `LSTM` and `Dense`."""

from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import signal

import keras_drgp as kd
from keras_drgp.common.spec import VARIANTS
from keras_drgp.layers import DeepRecurrentGP, ModalGP, StateSpaceGP
from keras_drgp.layers.members import first_states
from keras_drgp.layers.members.base import Member

X = np.random.default_rng(0).normal(size=(3, 9, 2))
SIZES = {ModalGP: {"modes": 3, "channels": 2}, StateSpaceGP: {}, DeepRecurrentGP: {"hidden_layers": 1, "horizon": 2}}
each_kind = pytest.mark.parametrize("kind", SIZES)


def shaken(kind, size=0.1, **options):
    """A layer with none of its weights at their start."""
    layer, rng = kind(2, num_features=4, seed=0, dtype="float64", **SIZES[kind] | options), np.random.default_rng(0)
    layer.build((3, None, 2))
    for weight in layer.trainable_weights:
        weight.assign_add(size * rng.normal(size=weight.shape))
    return layer


def alone(layer, inputs=1):
    return keras.Sequential([keras.Input((None, inputs), dtype="float64"), layer])


@each_kind
def test_states_and_masks_are_as_an_lstms(kind):
    layer, stateful = shaken(kind, return_state=True), shaken(kind, stateful=True)
    whole, (first, *states) = layer(X)[0], layer(X[:, :4])
    np.testing.assert_allclose(np.hstack([first, layer(X[:, 4:], initial_state=states)[0]]), whole, atol=1e-10)
    np.testing.assert_allclose(np.hstack([stateful(X[:, :4]), stateful(X[:, 4:])]), whole, atol=1e-10)
    mask = np.tile(np.arange(6) % 3 != 1, (3, 1))
    padded, *ends = layer(np.insert(X[:, :4], [1, 3], np.nan, 1), mask=tf.constant(mask))
    np.testing.assert_allclose(padded.numpy()[:, mask[0]], first, atol=1e-10)
    np.testing.assert_allclose(np.hstack(ends), np.hstack(states), atol=1e-10)


@each_kind
def test_every_weight_has_the_gradient_of_finite_differences(kind, rng):
    layer = shaken(kind, output="pair")

    @tf.function
    def loss():
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(tf.square(layer(tf.constant(X))))
        return total, tape.gradient(total, layer.trainable_weights, unconnected_gradients="zero")

    for weight, gradient in zip(layer.trainable_weights, loss()[1], strict=True):
        start, direction, ends = weight.numpy(), rng.normal(size=weight.shape), []
        for step in (1e-5, -1e-5, 0):
            weight.assign(start + step * direction)
            ends.append(loss()[0].numpy())
        assert np.sum(gradient * direction) == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-4, abs=1e-6), weight


@pytest.mark.parametrize("kind", [ModalGP, StateSpaceGP])
def test_no_weights_make_it_unstable(kind, rng):
    layer = shaken(kind, 30.0)
    found = np.abs(tf.function(lambda x: layer(x, training=True))(rng.normal(size=(1, 6000, 2))))[0]
    assert found[3000:].max() < 5 * found[:3000].max() < np.inf


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_parallel_form_is_the_recurrence(variant, rng):
    x, layer = rng.normal(size=(1, 150 if variant == "ss" else 9, 2)), shaken(ModalGP, variant=variant)
    parallel = layer(x, training=True)
    assert len(layer.losses) == 2 and np.isfinite(layer.losses).all()
    stepped = tf.function(lambda: layer(tf.constant(x), measured=tf.constant(np.nan * x)))()
    np.testing.assert_allclose(parallel, stepped, atol=1e-8)


def test_a_training_step_has_no_loop_over_time():
    layer = shaken(ModalGP)
    with mock.patch.object(tf, "while_loop", side_effect=AssertionError):
        assert layer(np.zeros((1, 3000, 2)), training=True).shape == (1, 3000, 2)
        with pytest.raises(AssertionError):
            layer(X, measured=X)


def test_a_windows_gradient_is_that_under_its_best_first_state(rng):
    a, c, (mean, y) = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 4, 20, 2))
    basis = np.stack([np.linalg.matrix_power(a, power) @ c for power in range(2, 20)], -2).reshape(3, -1).T
    errors, mean = (mean - y)[:, 2:].reshape(4, -1).T, tf.constant(mean)
    with tf.GradientTape() as tape:
        tape.watch(mean)
        found = first_states.estimated(mean, first_states.free_response(tf.constant(a), tf.constant(c), 20), 1e-14)
        loss = tf.reduce_sum(tf.square(found - y)[:, 2:]) / 2
    left = errors - basis @ np.linalg.lstsq(basis, errors)[0]
    np.testing.assert_allclose(
        tape.gradient(loss, mean), np.pad(left.T.reshape(4, 18, 2), [(0, 0), (2, 0), (0, 0)]), atol=1e-6
    )


def test_an_adapted_modal_layer_is_the_linear_model_and_float32_follows_an_integrator(rng):
    u = np.repeat(rng.uniform(-1, 1, 2000), 10)[:, None]
    clean = np.cumsum(signal.lfilter([0, 0.03], [1, -0.7], u, axis=0), 0)
    layer = ModalGP(seed=0)
    layer.adapt(u[:600], clean[:600] + 0.02 * rng.normal(size=(600, 1)))
    found = alone(layer).predict(u[None], verbose=0)[0]
    assert found.dtype == np.float32 and np.std((found - clean)[:900]) < 0.03
    exact = ModalGP.from_config(layer.get_config() | {"dtype": "float64"})
    alone(exact).set_weights(layer.get_weights())
    np.testing.assert_allclose(found, exact(u[None])[0], atol=1e-4 * clean.std())


def test_a_modal_layers_held_out_error_is_the_engines_and_the_noises_share(rng):
    u = np.repeat(rng.normal(size=(200, 1)), 3, 0)
    clean = signal.lfilter([0, 0.3], [1, -0.7], u, axis=0)
    y, layer, twin = clean + 0.2 * clean.std() * rng.normal(size=u.shape), ModalGP(1), ModalGP(1)
    layer.adapt(u, y)
    with mock.patch.object(ModalGP, "assessed", Member.assessed):
        twin.adapt(u, y)
    assert layer.relative_error() == pytest.approx(twin.relative_error(), rel=0.01)
    assert layer.relative_error() == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ModalGP, {}),
        (StateSpaceGP, {"num_features": 20}),
        (DeepRecurrentGP, {"hidden_layers": 1, "horizon": 4, "num_features": 20}),
    ],
)
def test_it_adapts_trains_under_stock_adam_takes_measurements_and_is_saved(kind, options, tanks, tmp_path):
    layer, (u, y) = kind(seed=0, **options), (np.vstack(tanks[at::2]) for at in range(2))
    layer.adapt(*tanks[:2])
    model = alone(layer)
    model.compile(keras.optimizers.Adam(0.01), "mse")
    before = [each.numpy() for each in model.trainable_weights]
    model.fit(kd.windows(*tanks[:2]).repeat(), steps_per_epoch=150 if kind is ModalGP else 10, shuffle=False, verbose=0)
    assert np.mean([np.any(old != new.numpy()) for old, new in zip(before, model.trainable_weights, strict=True)]) > 0.6
    model.save(tmp_path / "m.keras")
    found = keras.saving.load_model(tmp_path / "m.keras").predict(u[None], verbose=0)[0]
    assert np.sqrt(np.mean(np.square(found - y)[250:])) < 0.3 * y.std()
    started = tf.function(lambda x, seen: layer(x, measured=seen))
    errors = [
        np.mean(np.square(started(u[None, 300:330], each)[0, 10:] - y[310:330]))
        for each in (y[None, 300:330], np.full((1, 30, 1), np.nan))
    ]
    assert errors[0] < errors[1]


def test_members_give_outside_what_they_gave_inside(mixed, tanks):
    means = [kd.predict(alone(member), tanks.u_test[None, :30]).mean[0] for member in mixed.members]
    shares = [member.share for member in mixed.members]
    np.testing.assert_allclose(np.tensordot(shares, means, 1), mixed.simulate(tanks.u_test[:30]).mean, rtol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ModalGP(kernel="periodic"), "Unknown kernel"),
        (lambda: ModalGP(output="both"), "Unknown output"),
        (lambda: ModalGP(2).adapt(np.ones(50), np.ones(50)), "channel"),
        (lambda: shaken(ModalGP)(X, measured=X[0]), "`measured`"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_gated_states_are_the_recurrences_in_parallel_too(rng):
    x, layer = rng.normal(size=(1, 50, 2)), shaken(ModalGP, 0.3, gates=2, return_state=True)
    first, *states = layer(x[:, :20], training=True)
    stepped = tf.function(lambda x, states: layer(x, initial_state=states, measured=np.nan * x)[0])
    parallel = np.hstack([first, layer(x[:, 20:], initial_state=states)[0]])
    np.testing.assert_allclose(parallel, stepped(tf.constant(x), layer.get_initial_state(1)), atol=1e-8)


def test_uncertainty_passes_through_gated_states_as_through_whole_trajectories(rng):
    x, layer = rng.normal(size=(1, 25, 2)), shaken(ModalGP, 0.3, gates=2)
    pair, (start, spread) = shaken(ModalGP, 0.3, gates=2, output="pair"), layer.get_initial_state(1)
    variance = tf.function(lambda given: pair(tf.constant(x), initial_state=[start, given])[1])
    size, inputs = layer.arch.state_size, spread.shape[1] - layer.arch.state_size**2
    added = variance(tf.constant(np.pad(1e-4 * np.eye(size).ravel(), (0, inputs))[None])) - variance(spread)
    starts = start + np.pad(1e-2 * rng.normal(size=(8000, size)), [(0, 0), (0, inputs)])
    drawn = layer(np.repeat(x, 8000, 0), initial_state=[starts, np.repeat(spread, 8000, 0)])
    np.testing.assert_allclose(added[0], np.var(drawn, 0), rtol=0.06)
