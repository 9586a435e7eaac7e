"""keras-drgp update"""

import argparse

from keras_drgp.cli import paths, reading


def run(options: argparse.Namespace) -> None:
    """Take a file's records into a model, and save it only if all of them went in."""
    target = options.out or options.model
    paths.check_target("--out", target, [".keras"], [options.file])
    logs = reading.for_model(options, True).logs
    model = paths.load_model(options.model)
    logs = reading.long_enough(logs, model._simulator().warm_up + 1)
    u, y = [log.u.to_numpy() for log in logs], [log.y.to_numpy() for log in logs]
    if options.calibration_only:
        from keras_drgp.models.predicting import calibrate

        print(f"The variances of a long simulation changed by factors of {calibrate(model, u, y).round(2).tolist()}.")
    else:
        for record in zip(u, y, strict=True):
            model.update(*record, forgetting_time=options.forgetting_time)
    paths.keep_previous(target)
    model.save(target)
    print(f"Saved {target}, after {sum(map(len, y))} new samples.")
