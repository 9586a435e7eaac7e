"""keras-drgp backtest"""

import argparse
import dataclasses

import numpy as np

from keras_drgp.cli import paths, reading
from keras_drgp.cli.console import Result
from keras_drgp.common.backtest import Backtest
from keras_drgp.files import writing


def run(options: argparse.Namespace) -> Result:
    """Forecast from every origin of a file's records, and print the scores."""
    for flag, path, suffixes in (("--out", options.out, writing.SUFFIXES), ("--plot", options.plot, paths.PICTURES)):
        if path:
            paths.check_target(flag, path, suffixes, [options.file, options.model])
    logs = reading.on_their_clocks(reading.for_model(options, True))
    model, parts = paths.load_model(options.model), []
    for log in reading.long_enough(logs, model._simulator().warm_up + options.horizon):
        found = model.backtest(*reading.by_position(log), options.horizon, stride=options.stride)
        origins = log.y.index.get_indexer(found.origins)
        origins = origins if log.time is None else log.time.to_numpy()[origins]
        parts.append(dataclasses.replace(found, origins=np.asarray(origins), names=tuple(log.y)))
    result = Backtest.join(parts)
    print(result)
    if options.out:
        writing.write_table(result.to_frame(options.level).reset_index(), options.out)
        print(f"Wrote {options.out}")
    if options.plot:
        from keras_drgp import plots
        from keras_drgp.cli import figures

        figure = figures.new_figure(5.5 * result.mean.shape[2], 4.8)
        for output, axes in enumerate(figure.subplots(2, result.mean.shape[2], sharex=True, squeeze=False).T):
            plots.backtest(result, output=output, axes=axes)
        figures.save(figure, options.plot)
        print(f"Saved {options.plot}")
    scores = result.scores().reset_index().to_dict("records")
    return {"origins": len(result.origins), "scores": scores, "out": options.out, "plot": options.plot}
