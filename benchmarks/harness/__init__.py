"""What the benchmark scripts share.

Optimizers are imported where they are used, so a script needs only those it is asked to run, and
a worker process pays the memory of only one.
"""
