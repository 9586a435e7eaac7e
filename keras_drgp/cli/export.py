"""keras-drgp export"""

import argparse
from pathlib import Path

from keras_drgp import exports
from keras_drgp.cli import paths
from keras_drgp.cli.console import Result


def _next_version(folder: str) -> str:
    if "://" in folder:
        from keras_drgp.models import remote

        names = [name.rstrip("/") for name in remote.gfile.listdir(folder)] if remote.exists(folder) else []
    else:
        names = [entry.name for entry in Path(folder).glob("*")]
    if Path(folder).is_file() or "saved_model.pb" in names:
        raise ValueError(
            f"'{folder}' is not a folder of versions. Name the folder above them, as in saved_models/oven."
        )
    return f"{folder}/{max((int(name) for name in names if name.isdecimal()), default=0) + 1}"


def run(options: argparse.Namespace) -> Result:
    """Export a model as one file, or as the version after the highest in a folder."""
    paths.model_file(options.model)
    if options.tolerance is not None and not options.compact:
        raise ValueError("--tolerance is that of --compact. Add that flag, or leave this one out.")
    target = options.folder.rstrip("/") or "/"
    kind = options.format or exports.format_of(target)
    if suffix := exports.FORMATS[kind]:
        target = target if Path(target).suffix else str(Path(target, Path(options.model).with_suffix(suffix).name))
        paths.check_target("the target", target, [suffix])
        if Path(target).exists() and not options.overwrite:
            raise ValueError(f"'{target}' exists. Choose another name, or replace it with --overwrite.")
    else:
        target = _next_version(target)
    model = paths.load_model(options.model)
    if options.compact:
        model = model.compact() if options.tolerance is None else model.compact(options.tolerance)
        model.summary()
    exports.export(model, target, format=kind, overwrite=options.overwrite)
    print(f"Exported {target}")
    return {"out": target, "format": kind}
