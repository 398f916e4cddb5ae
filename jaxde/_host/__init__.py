"""Objectives that JAX cannot trace: NumPy code, or another program."""
