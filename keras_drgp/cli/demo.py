"""keras-drgp demo"""

import argparse

from keras_drgp import datasets
from keras_drgp.cli import paths
from keras_drgp.cli.console import Result
from keras_drgp.common.records import Records


def run(options: argparse.Namespace) -> Result:
    """Swap an LSTM for a GP layer on a simulated record, then fit the default model; print scores and save a plot."""
    paths.check_target("--plot", options.plot, paths.PICTURES)
    data = datasets.simulated("tanks", train=400, test=400)
    print("The data is simulated: a pump fills two water tanks in a row, which can overflow.")
    print("Training on 400 noisy samples, then simulating 400 more from the pump alone.", flush=True)

    from keras_drgp import baselines, layers, plots
    from keras_drgp.cli import figures, report
    from keras_drgp.models.drgp import DRGP

    train = Records([data.u_train], [data.y_train])
    results = {"mean": baselines.mean(train, [data.u_test])[0]}
    print("Training LSTM(64) and Dense under Adam and the squared error, stopped on held-out data", flush=True)
    results["LSTM"] = baselines.network(train, [data.u_test], sizes=[64])[0]
    print("Training kd.layers.HybridGP in their place", flush=True)
    hybrid = [layers.HybridGP(1, return_sequences=True)]
    results["HybridGP"] = baselines.network(train, [data.u_test], lambda *_: hybrid, batches=500)[0]
    print("Fitting kd.DRGP, which searches for a mixture of GP layers by itself", flush=True)
    model = DRGP(restarts=options.restarts)
    model.fit(data.u_train, data.y_train)
    results["DRGP"] = model.simulate(data.u_test)
    scores = report.print_scores(results, data.y_test, ["Level of the lower tank (cm), measured with noise of 0.1"])

    figure = figures.new_figure(9, 7.5)
    for name, ax in zip(list(results)[1:], figure.subplots(3, sharex=True, sharey=True), strict=True):
        plots.simulation(results[name], data.y_test, name="level (cm)", ax=ax)
        ax.set_title(f"{name}: RMSE {results[name].score(data.y_test).rmse:.2f} cm", loc="left")
        ax.label_outer()
    figures.save(figure, options.plot)
    print(f"Saved {options.plot}")
    return {"scores": scores, "plot": options.plot}
