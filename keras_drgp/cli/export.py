"""keras-drgp export"""

import argparse
from pathlib import Path

from keras_drgp.cli import paths


def run(options: argparse.Namespace) -> None:
    """Export a model as the version after the highest in the folder."""
    paths.model_file(options.model)
    folder = Path(options.folder)
    if folder.is_file() or (folder / "saved_model.pb").exists():
        raise ValueError(
            f"'{folder}' is not a folder of versions. Name the folder above them, as in saved_models/oven."
        )
    versions = [int(entry.name) for entry in folder.glob("*") if entry.name.isdecimal()]
    target = folder / str(max(versions, default=0) + 1)
    model = paths.load_model(options.model)

    from keras_drgp.models.serving import export

    export(model, target)
    print(f"Exported {target}")
