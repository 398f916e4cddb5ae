"""The constrained problems of the CEC 2006 competition."""
