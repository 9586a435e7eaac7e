"""No public call's result depends on the units of the log."""

import tempfile

import keras
import numpy as np
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import keras_drgp as kd

POWERS = st.lists(st.integers(-8, 8), min_size=2, max_size=2)
SHIFTS = st.lists(st.floats(-100, 100), min_size=2, max_size=2)


def exported(model, u):
    with tempfile.TemporaryDirectory() as folder:
        model.export(f"{folder}/m.onnx")
        found = onnxruntime.InferenceSession(f"{folder}/m.onnx").run(["mean", "variance"], {"u": np.float32(u[None])})
    return kd.Simulation(*(each[0] for each in found))


def of_a_layer(u, y):
    layer = kd.layers.HybridGP(2, return_sequences=True, lstm_members=0, dtype="float64", seed=0)
    layer.adapt(u[:300], y[:300])
    network = keras.Sequential([keras.Input((None, 2), dtype="float64"), layer])
    kd.calibrate(network, kd.windows(u, y, warm_up=300))
    return kd.predict(network, u[None])


def results(small, input_scale=1.0, output_scale=1.0, input_shift=0.0, output_shift=0.0):
    """Of each call on a plant in these units, brought back to the plant's own."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (100, 2)), 5, 0)
    y = np.c_[signal.lfilter([0, 0.2], [1, -0.8], u @ [1, 0.5]), signal.lfilter([0, 0.5], [1, -0.5], u @ [-0.3, 1])]
    u, y = input_scale * (u + input_shift), output_scale * (y + 0.05 * rng.normal(size=y.shape) + output_shift)
    model, new = small(family="linear", latent_width=2), (u[300:], y[300:])
    limited = small(family="linear", latent_width=2, limits=(y.min(0), [None, y[:, 1].max()]))
    for each in (model, limited):
        each.fit(u[:300], y[:300], verbose=0)

    def moments(result):
        return np.stack([result.mean / output_scale - output_shift, np.sqrt(result.variance) / output_scale])

    system, gains = model.linearize(u[0], order="auto"), np.outer(output_scale * np.ones(2), np.ones(2) / input_scale)
    free, filtered = model.simulate(new[0], input_variance=0.01 * np.ones(2) * input_scale**2), model.filter(*new)
    paths = model.sample(new[0][:5], 2000, seed=0) / output_scale - output_shift
    found = {
        "simulate": moments(free),
        "novelty": free.novelty,
        "filter": moments(filtered),
        "drift": filtered.drift,
        "late filter": moments(model.filter(*new, delay=2)),
        "backtest": moments(model.backtest(*new, 4, stride=20)),
        "sample": np.stack([paths.mean(0), paths.std(0)]),  # rounding may turn the axes that states are drawn along
        "evaluate": model.evaluate(*new).coverage,
        "linearize": np.stack(signal.dimpulse(system, n=20)[1], -1) / gains,
        "its bounds": system.error_bounds / gains,
        "limits": moments(limited.filter(*new)),
        "compact": moments(model.compact().simulate(new[0])),
        "export": moments(exported(model, new[0])),
        "a layer": moments(of_a_layer(u, y)),
        "calibrate": kd.calibrate(model, *new),
    }
    update = model.update(new[0], new[1] + 0.5 * output_scale)
    return found | {"update": moments(model.simulate(new[0][:20])), "its gain": update.gain}


@pytest.fixture(scope="module")
def plain(small):
    return results(small)


@settings(max_examples=3)
@given(POWERS.filter(any), POWERS.filter(any), SHIFTS, SHIFTS)
def test_every_call_gives_the_same_in_any_units(small, plain, inputs, outputs, input_shift, output_shift):
    scales = 10.0 ** np.array(inputs), 10.0 ** np.array(outputs)
    for name, found in results(small, *scales, np.array(input_shift), np.array(output_shift)).items():
        np.testing.assert_allclose(found, plain[name], rtol=1e-3, atol=1e-3, err_msg=name)
