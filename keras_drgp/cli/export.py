"""keras-drgp export"""

import argparse
from pathlib import Path

from keras_drgp.cli import paths


def run(options: argparse.Namespace) -> None:
    """Export a model as the version after the highest in the folder."""
    paths.model_file(options.model)
    folder = options.folder.rstrip("/") or "/"
    if "://" in folder:
        from keras_drgp.models import remote

        names = [name.rstrip("/") for name in remote.gfile.listdir(folder)] if remote.exists(folder) else []
    else:
        names = [entry.name for entry in Path(folder).glob("*")]
    if Path(folder).is_file() or "saved_model.pb" in names:
        raise ValueError(
            f"'{folder}' is not a folder of versions. Name the folder above them, as in saved_models/oven."
        )
    target = f"{folder}/{max((int(name) for name in names if name.isdecimal()), default=0) + 1}"
    model = paths.load_model(options.model)

    from keras_drgp.models.serving import export

    export(model, target)
    print(f"Exported {target}")
