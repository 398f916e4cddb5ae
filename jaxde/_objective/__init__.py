"""Knowing a function by what it computes today, and not by its identity."""
