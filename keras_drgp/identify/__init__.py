"""System identification in NumPy and SciPy: a plant's record, its filter, least squares, and models to start from."""
