"""Plain Python that every other level shares. Nothing here needs TensorFlow."""
