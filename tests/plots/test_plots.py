import numpy as np
from scipy import signal

import keras_drgp as kd


def test_plots_show_the_models_numbers(fitted, tanks):
    result = fitted.simulate(tanks.u_test)
    np.testing.assert_array_equal(kd.plots.simulation(result, tanks.y_test).lines[0].get_ydata(), result.mean[:, 0])
    np.testing.assert_array_equal(
        kd.plots.latent_states(fitted)[1].lines[0].get_ydata(), fitted.latent_states.mean[:, 0, 0]
    )
    assert len(kd.plots.training_curve(fitted).lines) == 2
    drawn = np.random.default_rng(0).normal(size=(5000, 1))
    levels, shares = kd.plots.calibration(kd.Simulation(0 * drawn, 0 * drawn + 1), drawn).lines[1].get_data()
    np.testing.assert_allclose(shares, levels, atol=0.03)


def test_relevance_finds_a_delay():
    u = np.random.default_rng(0).normal(size=200)
    model = kd.DRGP(1, 4, 20, restarts=2, iterations=30)
    model.fit(u, np.roll(u, 3), verbose=0)
    assert np.argmax(kd.plots.relevance(model).images[0].get_array()) == 3


def test_the_step_response_and_the_bode_plot_show_the_linearised_model(mixed):
    system = mixed.linearize([4.0])
    gain = (system.C @ np.linalg.solve(np.eye(len(system.A)) - system.A, system.B) + system.D).item()
    shown = kd.plots.step_response(mixed, [4.0], 0.01).lines[1].get_ydata()
    np.testing.assert_allclose((shown[-1] - shown[0]) / 0.01, gain, rtol=0.05)
    cycles, decibels = kd.plots.bode(mixed, [4.0])[0].lines[0].get_data()
    pulse = signal.dimpulse(system, n=2000)[1][0][:, 0]
    expected = np.exp(-2j * np.pi * np.outer(cycles, np.arange(2000))) @ pulse
    np.testing.assert_allclose(decibels, 20 * np.log10(np.abs(expected)), atol=1e-3)


def test_residual_plots_find_what_a_model_left_out(rng):
    u = rng.normal(size=4000)
    y = signal.lfilter([1], [1, -0.5], rng.normal(size=4000)) + 0.5 * np.roll(u, 3)
    top, bottom = kd.plots.residuals(kd.Simulation(np.zeros((4000, 1)), np.ones((4000, 1))), y, u)
    np.testing.assert_allclose(top.lines[0].get_ydata()[0], np.corrcoef(y[1:], y[:-1])[0, 1], atol=0.01)
    lags, values = bottom.lines[0].get_data()
    assert lags[np.argmax(values)] == 3
