"""keras-drgp linearize"""

import argparse
from pathlib import Path

import numpy as np

from keras_drgp.cli import paths
from keras_drgp.cli.console import Result
from keras_drgp.common import atomic


def run(options: argparse.Namespace) -> Result:
    """Write the reduced linear model around a steady state."""
    paths.check_target("--out", options.out, [".mat", ".npz"])
    paths.fitted_config(options.model)
    system = paths.load_model(options.model).linearize(options.at, order=options.order or "auto")
    arrays = {
        name: getattr(system, name) for name in ("A", "B", "C", "D", "dt", "u0", "y0", "error_bound", "error_bounds")
    }
    with atomic.writing(options.out) as scratch:
        if Path(options.out).suffix == ".mat":
            from scipy import io

            io.savemat(scratch, arrays)
        else:
            np.savez(scratch, **arrays)
    print(f"Wrote {options.out}: {len(system.A)} states, within {system.error_bound:.2g} of the full model's gain.")
    return {"out": options.out, **arrays}
