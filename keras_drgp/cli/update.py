"""keras-drgp update"""

import argparse
from typing import Any

from keras_drgp.cli import paths, reading
from keras_drgp.cli.console import Result
from keras_drgp.common.update import Update


def account(update: Update) -> Result:
    """Print what an update did, and return it for --json."""
    print(update)
    fields = {
        name: getattr(update, name) for name in ("before", "after", "gain", "offset", "variance_factor", "shares")
    }
    return fields | {"rows": len(update.left_out) - update.warm_up, "left_out": update.left_out.sum()}


def _calibrate(model: Any, tables: list[Any]) -> Result:
    from keras_drgp.models.calibrating import calibrate

    factors = calibrate(model, *map(list, zip(*tables, strict=True)))
    print(f"The variances of a long simulation changed by factors of {factors.round(2).tolist()}.")
    return {"variance_factor": factors}


def run(options: argparse.Namespace) -> Result:
    """Take a file's records into a model, and save it only if all of them went in."""
    target = options.out or options.model
    paths.check_target("--out", target, [".keras"], [options.file])
    logs = reading.on_their_clocks(reading.for_model(options, True))
    model = paths.load_model(options.model)
    if len(logs) > 1 or options.calibration_only:  # a single short record may go on from the model's last sample
        logs = reading.long_enough(logs, model._simulator().warm_up + 1)
    tables = [reading.by_position(log) for log in logs]
    if options.calibration_only:
        result = _calibrate(model, tables)
    else:
        how = {"forgetting_time": options.forgetting_time, "force": options.force}
        result = {"updates": [account(model.update(u, y, **how)) for u, y in tables]}
    paths.keep_previous(target)
    model.save(target)
    print(f"Saved {target}, after {sum(len(log.y) for log in logs)} new samples.")
    return result | {"model": target}
