"""Outputs with limits: the maths against Monte Carlo and quadrature, and every way in and out of a model."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import keras_drgp as kd
from keras_drgp.common.limits import Limits
from keras_drgp.common.results import Roots, Simulation

KINDS = Limits.of(([None, 2, None, -1], [None, None, 5, 3]))._replace(knee=np.array([1, 0.5, 2, 0.7]))


@given(st.floats(-20, 20, allow_subnormal=False))
def test_a_root_turns_back_into_its_output_and_has_its_slope(value):
    y = np.full(4, value)
    roots = KINDS.rooted(y)
    np.testing.assert_allclose(KINDS.restored(roots), KINDS.clipped(y), atol=1e-9)
    np.testing.assert_allclose(KINDS.rooted(tf.constant(y), tf), roots)
    assert np.all(KINDS.rooted(y + 0.1) > roots)
    differences = (KINDS.restored(roots + 1e-6) - KINDS.restored(roots - 1e-6)) / 2e-6
    np.testing.assert_allclose(KINDS.slope(roots), differences, atol=1e-4)


@pytest.mark.parametrize("mean", [-1.9, -0.3, 0.0, 0.4, 3.0])
def test_moments_and_intervals_are_those_of_draws(mean, rng):
    roots = Roots(np.full((1, 4), mean), np.full((1, 4), 0.25), KINDS)
    result, drawn = Simulation(**roots.fields()), KINDS.restored(rng.normal(mean, 0.5, (400_000, 4)))
    np.testing.assert_allclose(result.mean[0], drawn.mean(0), atol=0.01)
    np.testing.assert_allclose(np.sqrt(result.variance[0]), drawn.std(0), atol=0.01)
    np.testing.assert_allclose(np.vstack(result.interval(0.9)), np.quantile(drawn, [0.05, 0.95], 0), atol=0.03)


@pytest.mark.parametrize("degrees", [5.0, np.inf])
@pytest.mark.parametrize("pair", [(2, None), (None, 5), (-1, 3)])
def test_the_density_and_the_probabilities_on_the_limits_add_up_to_one(pair, degrees):
    limits = Limits.of(pair)
    roots = Roots(np.array([[0.3]]), np.array([[1.0]]), limits)

    def density(y):
        return np.exp(roots.log_density(np.array([[y]], float), degrees)).item()

    inside = integrate.quad(density, *np.ravel(limits[:2]), limit=200)[0]
    assert inside + sum(density(each) for each in pair if each is not None) == pytest.approx(1, abs=1e-3)
    if pair == (2, None) and np.isinf(degrees):
        assert density(2) == density(1) == pytest.approx(stats.norm.cdf(-0.3))


@pytest.mark.parametrize("given", [0, (1, 0), (0, 0), (0, 1, 2), ("0", None), (np.nan, 1), ([0, 0], [1, 1, 1]), []])
def test_limits_that_make_no_sense_are_refused_at_once(given):
    with pytest.raises(ValueError, match="limits"):
        kd.DRGP(limits=given)


def test_each_way_to_give_limits_means_the_same():
    ways = ([0, None], [None, 1]), [(0, None), (None, 1)], (np.array([0, -np.inf]), (np.inf, 1))
    assert all(Limits.of(each).config() == [[0, None], [None, 1]] for each in ways)
    assert kd.DRGP().set_params(limits=(0, None)).get_params()["limits"] == (0, None)


def test_a_fit_refuses_what_is_far_outside_and_takes_noise(weir):
    u, y = weir(300)
    with pytest.raises(ValueError, match=r"Output 1 is .* at step \d+, far outside its limits \(0, inf\)"):
        kd.DRGP(limits=(0, None)).fit(u, y)
    with pytest.raises(ValueError, match="for 3 outputs, but there are 2"):
        kd.DRGP(limits=([0, 0, 0], None)).fit(u, y)
    with pytest.warns(UserWarning, match="a little outside `limits`"):
        kd.DRGP(family="linear", latent_width=1, limits=(0.001, None)).fit(u, y[:, 0], verbose=0)


def test_every_result_respects_them_and_beats_a_model_without(limited, weir):
    (u, y), plain = weir(200, 1), kd.DRGP(family="linear", latent_width=2)
    plain.fit(*weir(300), verbose=0)
    history, u, y = (u[:30], y[:30]), u[30:], y[30:]
    free, backtest = limited.simulate(u, history=history), limited.backtest(u, y, 3, history=history)
    paths, rival = limited.sample(u, 2000, history=history, seed=0), plain.simulate(u, history=history)
    for result in (free, limited.filter(u, y, history=history), limited.filter(u, y, delay=2)):
        assert result.mean[:, 0].min() >= 0 == result.interval()[0][:, 0].min() and result.mean[:, 1].min() < 0
        assert result.score(y).coverage > 0.85 and result.score(y).rmse < 0.3 * y.std()
    assert paths[..., 0].min() == 0 == backtest.to_frame()["output 1 low"].min() > rival.mean[:, 0].min()
    np.testing.assert_allclose(paths.mean(0), free.mean, atol=0.02)
    assert free.score(y).rmse < rival.score(y).rmse and free.score(y).nlpd < rival.score(y).nlpd
    assert limited.evaluate(u, y, history=history) == free.score(y)
    np.testing.assert_array_equal(backtest.measured[:, 0], y[:-2])
    assert np.all(backtest.scores()["linear"] < 1.5 * backtest.scores()["rmse"])
    joined = Simulation.join([free, free])
    np.testing.assert_array_equal(joined.interval()[1][len(u) :], free.interval()[1])


@pytest.mark.parametrize("level", [0.05, 0.8])
def test_gains_are_in_the_outputs_own_units(limited, level):
    system, root = limited.linearize([level], order="auto"), np.hypot(level, 0.06)
    gains = system.C @ np.linalg.solve(np.eye(len(system.A)) - system.A, system.B) + system.D
    np.testing.assert_allclose(np.c_[system.y0, gains], [[root - 0.06, level / root], [-level, -1]], 0.15, 0.01)
    assert limited.report.inputs[0].responses[0].gain[0] == pytest.approx(1.0, rel=0.25)


def test_updates_and_calibrations_take_outputs_in_their_own_units(limited, weir, copy_of):
    (u, y), model = weir(300, 2), copy_of(limited)
    assert np.all(np.abs(np.log(kd.calibrate(model, u, y))) < 1)
    update = model.update(u, y * [2.2, 1])
    np.testing.assert_allclose(update.gain, [2, 1], rtol=0.1)
    assert update.after.rmse < update.before.rmse / 3 and "the root of output 1" in str(update)


def test_limits_are_stored_and_a_layer_has_them(limited, weir, tmp_path):
    u = weir(20, 1)[0]
    limited.save(tmp_path / "m.keras")
    limited.save_weights(tmp_path / "m.weights.h5")
    wanted, loaded = limited.simulate(u), keras.saving.load_model(tmp_path / "m.keras")
    np.testing.assert_array_equal(loaded.simulate(u).interval(), wanted.interval())
    np.testing.assert_allclose(loaded.compact().simulate(u).mean, wanted.mean, atol=0.02)
    with pytest.raises(ValueError, match="other `limits`"):
        kd.DRGP(family="linear", latent_width=2).load_weights(tmp_path / "m.weights.h5")
    network = keras.Sequential([keras.Input((None, 1)), loaded])
    result = kd.predict(network, u[None, :, None])
    np.testing.assert_allclose([result.mean[0], result.variance[0]], [wanted.mean, wanted.variance], atol=1e-6)
    (mean, variance, _), later = loaded.to_casadi()(wanted.state, 0.5), loaded.simulate([0.5], state=wanted.state)
    np.testing.assert_allclose(np.hstack([mean.full(), variance.full()]).T, np.vstack([later.mean, later.variance]))
