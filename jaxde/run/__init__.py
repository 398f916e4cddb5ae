"""Running an algorithm to its end: the one loop, and what goes on around it."""
