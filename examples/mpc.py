"""Model predictive control of two water tanks, with `filter` as the observer and a limit kept at 95% confidence.

It needs CasADi: pip install casadi
"""

import time

import casadi
import numpy as np

import keras_drgp as kd
from keras_drgp.datasets.systems import tank_step

HORIZON, LIMIT, ONE_SIDED_95 = 10, 8.0, 1.645
TARGETS = np.repeat([3.0, 8.0, 1.5, 6.0], 25)  # the second lies on the limit, so the variance decides how near to go


def controller(model: kd.DRGP) -> casadi.Function:
    """From the state, the target and the last move to the best next moves."""
    step, opti = model.to_casadi(), casadi.Opti()
    first, target, last = opti.parameter(step.size1_in("state")), opti.parameter(), opti.parameter()
    pump, excess = opti.variable(HORIZON), opti.variable(HORIZON)
    state, cost = first, 0.02 * casadi.sumsqr(casadi.diff(casadi.vertcat(last, pump))) + 100 * casadi.sum1(excess)
    for k in range(HORIZON):
        mean, variance, state = step(state, pump[k])
        cost += (mean - target) ** 2
        opti.subject_to(mean + ONE_SIDED_95 * casadi.sqrt(variance) <= LIMIT + excess[k])
    opti.subject_to([opti.bounded(1, pump, 9), excess >= 0])
    opti.minimize(cost)
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-3, "max_iter": 60, "hessian_approximation": "limited-memory"}
    opti.solver("ipopt", {"print_time": False}, quiet)
    return opti.to_function("plan", [first, target, last, pump], [pump])


def closed_loop(model: kd.DRGP) -> dict[str, float]:
    """Control the true plant, which the model only knows through its noisy level."""
    plan, rng, levels = controller(model), np.random.default_rng(0), np.array([5.0, 5.0])
    moves, state, seen, seconds = np.full(HORIZON, 5.0), None, [], 0.0
    for _ in range(20):  # let the observer find the plant
        state = model.filter(moves[:1], [levels[1] + 0.1 * rng.normal()], state=state).state
        levels = tank_step(levels, moves[0])
    for target in TARGETS:
        began = time.perf_counter()
        moves = np.ravel(plan(state, target, moves[0], moves))
        state = model.filter(moves[:1], [levels[1] + 0.1 * rng.normal()], state=state).state
        seconds += time.perf_counter() - began
        levels = tank_step(levels, moves[0])
        seen.append(levels[1])
    settled = np.arange(len(TARGETS)) % 25 >= 12
    error = np.sqrt(np.mean(np.square(seen - TARGETS)[settled]))
    return {"error": error, "violations": np.mean(np.array(seen) > LIMIT), "seconds": seconds / len(TARGETS)}


data, results = kd.datasets.simulated("tanks", train=600), {}
for name, family in (("DRGP", "state_space"), ("linear", "linear")):
    model = kd.DRGP(family=family, num_features=20, restarts=2, feedthrough=False)
    model.fit(data.u_train, data.y_train, verbose=0)
    results[name] = found = closed_loop(model)
    print(
        f"{name}: settled tracking error {found['error']:.2f} cm, over the limit in {found['violations']:.0%} of the "
        f"steps, {1e3 * found['seconds']:.0f} ms per move"
    )
