"""Constraint rules, for `DE(constraints=...)`, and a repair that uses the constraints."""
