"""What the packed output (..., units, 3) needs. A program with plain outputs alone runs none of it."""
