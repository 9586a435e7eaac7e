"""A building's indoor temperature, hour by hour: fit, backtest, forecast, watch, update, and linearise.

The record is downloaded once, or read from the folder in KERAS_DRGP_DATA.
"""

import numpy as np
import pandas as pd

import keras_drgp as kd

data = kd.datasets.load("heated_building")
hours = pd.date_range("2020-01-01", periods=len(data.u_train) + len(data.u_test), freq="h")
u = pd.DataFrame(np.vstack([data.u_train, data.u_test]), hours, ["heating", "outdoor"])
y = pd.DataFrame(np.vstack([data.y_train, data.y_test]), hours, ["indoor"])
old, week, rest = slice(456), slice(456, 624), slice(624, None)

model = kd.DRGP(family="linear")  # leave `family` out for the full search
model.fit(u[old], y[old])  # it prints which inputs matter, with their gains and time constants

# How good is it a day ahead? The index shows that the week follows the training.
backtest = model.backtest(u[week], y[week], horizon=24)
print(backtest)
kd.plots.backtest(backtest)

# Tomorrow, from today's measurements and a weather forecast that is off by about 1.5 degrees.
now = model.filter(u[week], y[week])
tomorrow = model.simulate(u[rest][:24], state=now.state, input_variance=[0, 1.5**2], input_correlation=0.8)
print(tomorrow.to_frame().tail(3))

# A reading that is logged three hours after it was taken.
late = model.filter(u[week], y[week].shift(3), delay=3)

# Mistakes do not pass in silence: watts for kilowatts, and a sensor that is two degrees off. Each warns.
watts = model.simulate(u[week] * [1000, 1])
sensor = model.filter(u[week], y[week] + 2.0 * (np.arange(168) >= 100)[:, None])
print(f"Largest novelty {watts.novelty.max():.0f}; largest drift {sensor.drift.max():.1f}")

# Take the week in, without the old data.
before = model.simulate(u[rest], state=now.state).score(y[rest])
print(model.update(u[week], y[week], forgetting_time=2000))
after = model.simulate(u[rest]).score(y[rest])
print(f"RMSE on the following week: {before.rmse:.2f} before the update, and {after.rmse:.2f} after it")

system = model.linearize(u.mean(), order="auto")
print(f"A linear model of {len(system.A)} states, with a step of {system.dt:g} s")
