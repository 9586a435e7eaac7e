"""GP-LSTM: a GP on the features of a stock LSTM, trained together."""

import keras

import keras_drgp as kd

keras.utils.set_random_seed(0)
u_train, y_train, u_test, y_test = ((x - 5) / 2.5 for x in kd.datasets.simulated("tanks"))

model = keras.Sequential(
    [
        keras.Input((None, 1)),
        keras.layers.LSTM(8, return_sequences=True),
        kd.layers.SpectralGP(1, num_features=32, num_data=len(u_train), output="mean"),
    ]
)
model.compile(keras.optimizers.Adam(0.02), "mse")
model.fit(kd.windows(u_train, y_train, 30, warm_up=12), epochs=12, shuffle=False, verbose=0)

result = kd.predict(model, u_test[None])  # one long run, whose first steps only set the LSTM's state
y_test[:12] = float("nan")
scores = result.score(y_test[None])
print(scores)
