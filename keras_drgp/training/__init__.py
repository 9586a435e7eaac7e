"""Fitting a deep recurrent GP by its collapsed bound: data, objective, optimisers and recipes."""
