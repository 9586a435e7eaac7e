import runpy
from pathlib import Path

import control
import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from keras_drgp.models.control import steady_state
from keras_drgp.models.reduction import reduced

ROOT = Path(__file__).parents[2]


def test_the_linear_model_is_the_finite_difference_of_a_simulation(mixed):
    system, state = mixed.linearize([4.0]), steady_state(mixed._simulator(), np.array([4.0]))
    change = np.sin(np.arange(60) / 4)[:, None]
    up, down = (mixed.simulate(4 + size * change, state=state).mean for size in (1e-4, -1e-4))
    expected = (up - down) / 2e-4
    np.testing.assert_allclose(signal.dlsim(system, change)[1], expected, atol=0.02 * np.abs(expected).max())
    np.testing.assert_allclose(
        mixed.simulate(np.full(20, 4.0), state=state).mean, np.tile(system.y0, (20, 1)), rtol=1e-6
    )
    members = [signal.dlsim(each, change)[1] for each in system.members]
    np.testing.assert_allclose(np.tensordot(system.shares, members, 1), signal.dlsim(system, change)[1], atol=1e-10)
    np.testing.assert_allclose(mixed.linearize(state=state).A, system.A, atol=1e-9)


def test_a_known_plant_comes_back_in_its_own_units_and_python_control_takes_it(small, rng):
    u = 100 + 20 * np.repeat(rng.normal(size=150), 3)
    y = 5 + signal.lfilter([0, 0.002, 0.001], [1, -1.5, 0.7], u - 100) + 1e-3 * rng.normal(size=450)
    model = small(family="linear")
    model.fit(u, y, verbose=0)
    model.metadata["step"] = 0.5
    system = model.linearize(120)
    found, true = (
        control.ss(system.A, system.B, system.C, system.D, system.dt),
        control.tf([0.002, 0.001], [1, -1.5, 0.7], 0.5),
    )
    points = np.exp(1j * np.array([0, 0.1, 0.4, 1.0]))
    np.testing.assert_allclose(found(points), true(points), rtol=0.03)
    assert isinstance(system, signal.StateSpace) and system.dt == 0.5 and system.y0 == pytest.approx(5.3, abs=0.003)
    for wrong in (None, [1, 2]):
        with pytest.raises(ValueError, match="`u`"):
            model.linearize(wrong)


@pytest.mark.parametrize("name", [None, "mixture", "vss-ip2", "nystrom"])
def test_the_casadi_step_is_simulate(mixed, tanks, name):
    model = keras.saving.load_model(ROOT / f"tests/releases/1/{name}.keras") if name else mixed
    step, state = model.to_casadi(), model.filter(tanks.u_test[:5], tanks.y_test[:5]).state
    expected, found = model.simulate(tanks.u_test[5:25], state=state), []
    for u in tanks.u_test[5:25]:
        *moments, state = step(state, u)
        found.append(np.ravel(moments))
    np.testing.assert_allclose(found, np.hstack([expected.mean, expected.variance]), rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(np.ravel(state), expected.state, atol=1e-8)


def test_mpc_keeps_the_limit_and_tracks_better_than_on_the_linear_model():
    results = runpy.run_path(str(ROOT / "examples" / "mpc.py"))["results"]
    assert results["DRGP"]["error"] < results["linear"]["error"] and results["DRGP"]["violations"] <= 0.05


def test_python_control_finds_the_reduced_models_true_margin_and_the_bound_holds(mixed):
    with pytest.warns(UserWarning, match='order="auto"'):
        systems = mixed.linearize([4.0]), mixed.linearize([4.0], order="auto")
    full, small = (control.ss(x.A, x.B, x.C, x.D, x.dt) for x in systems)
    angles, controller = np.geomspace(1e-3, 3, 400), control.tf([0.52, -0.5], [1, -1], 1.0)
    assert (
        small.nstates <= 12
        and np.abs(full(np.exp(1j * angles)) - small(np.exp(1j * angles))).max() <= systems[1].error_bound
    )
    loop = full(np.exp(1j * angles)) * controller(np.exp(1j * angles))
    truth = 180 + np.degrees(np.angle(loop[np.argmin(np.abs(np.abs(loop) - 1))]))
    assert control.margin(small * controller)[1] == pytest.approx(truth, abs=2)


def test_a_reduction_keeps_an_integrator_and_a_dead_time():
    def padded(pole):
        return control.ss(control.tf([0.1], [1, -1], 1) * control.tf([1 - pole], [1, -pole], 1))

    full = (0.5 * padded(0.7) + 0.5 * padded(0.72)) * control.ss(control.tf([1], [1, *[0] * 12], 1))
    system = signal.StateSpace(full.A, full.B, full.C, full.D, dt=1)
    system.members = system.shares = system.u0 = system.y0 = None
    found = reduced(system, "auto")
    assert found.dead_times[0] >= 12 and len(found.A) - found.dead_times[0] <= 3
    pulses = [signal.dimpulse(each, n=300)[1][0] for each in (system, found)]
    assert not pulses[1][:13].any() and np.abs(pulses[1] - pulses[0]).max() <= found.error_bound + 1e-9
    assert pulses[1][-1] == pytest.approx(0.1, rel=1e-6)


def random_system(rng, inputs, outputs, feedthrough):
    shapes = (8, inputs), (outputs, 8), (outputs, inputs)
    b, c, d = (rng.normal(size=shape) for shape in shapes)
    return np.diag(rng.uniform(-0.5, 0.98, 8)), b, c, d if feedthrough else 0 * d


def reduction_of(a, b, c, d, *arguments):
    system = signal.StateSpace(a, b, c, d, dt=1)
    system.members = system.shares = system.u0 = system.y0 = None
    found = reduced(system, *arguments)
    return found, *(control.ss(x.A, x.B, x.C, x.D, 1) for x in (system, found))


@given(st.integers(0, 2**31), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.sampled_from(["auto", 3, 5]))
def test_a_reduction_keeps_the_steady_gains_and_its_bounds_in_any_units(seed, inputs, outputs, feedthrough, order):
    rng, points = np.random.default_rng(seed), np.exp(1j * np.linspace(0, np.pi, 200))
    a, b, c, d = random_system(rng, inputs, outputs, feedthrough)
    columns, rows = 10 ** rng.uniform(-4, 4, inputs), 10 ** rng.uniform(-4, 4, (outputs, 1))
    found, full, small = reduction_of(a, b / columns, rows * c, rows * d / columns, order, columns, rows[:, 0])
    np.testing.assert_allclose(small.dcgain(), full.dcgain(), rtol=1e-6)
    assert found.D.any() == feedthrough
    response, unit = small(points, squeeze=False), (rows / columns)[..., None]
    assert np.all(np.abs(response - full(points, squeeze=False)) <= found.error_bounds[..., None] + 1e-7 * unit)
    np.testing.assert_allclose(response / unit, reduction_of(a, b, c, d, order)[2](points, squeeze=False), atol=1e-5)


def test_an_order_too_low_for_the_steady_gains_earns_a_warning(rng):
    with pytest.warns(UserWarning, match="too low to keep every steady gain"):
        reduction_of(*random_system(rng, 2, 2, False), 1)
