"""Pure float64 tensor functions. docs/maths.md explains the symbols."""
