"""Running an algorithm to its end: the one loop, and what surrounds it."""
