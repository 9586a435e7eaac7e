"""keras-drgp demo"""

import argparse

from keras_drgp import datasets
from keras_drgp.cli import paths
from keras_drgp.common.records import Records


def run(options: argparse.Namespace) -> None:
    """Fit the default model and a stock LSTM to a simulated record, print their scores and save a plot."""
    paths.check_target("--plot", options.plot, paths.PICTURES)
    data = datasets.simulated("tanks", train=400, test=400)
    print("The data is simulated: a pump fills two water tanks in a row, which can overflow.")
    print(
        f"Training on {len(data.u_train)} noisy samples, then simulating {len(data.u_test)} more from the pump alone.",
        flush=True,
    )

    from keras_drgp import baselines, plots
    from keras_drgp.cli import report
    from keras_drgp.models.drgp import DRGP

    model = DRGP(restarts=options.restarts)
    model.fit(data.u_train, data.y_train)
    print("Training a stock LSTM (32 units, stopped on held-out data)", flush=True)
    train = Records([data.u_train], [data.y_train])
    results = {"DRGP": model.simulate(data.u_test), "LSTM": baselines.network(train, [data.u_test])[0]}
    results["mean"] = baselines.mean(train, [data.u_test])[0]
    report.print_scores(results, data.y_test, ["Level of the lower tank (cm), measured with noise of 0.1"])

    figure = report.new_figure(9, 3.4)
    ax = plots.simulation(results["DRGP"], data.y_test, name="level (cm)", ax=figure.add_subplot())
    ax.set_title("Simulated tanks, unseen inputs", loc="left")
    report.save(figure, options.plot)
    print(f"Saved {options.plot}")
