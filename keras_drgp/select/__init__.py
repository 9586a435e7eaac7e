"""Choosing among forecasts, in NumPy and SciPy: their scores, their shares, and the calibration of their variance."""
