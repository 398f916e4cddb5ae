"""Algorithms that work through any other."""
