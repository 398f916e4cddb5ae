"""The user's function: how it is called, its trace, and the checks that the two agree."""
