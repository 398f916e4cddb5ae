"""The algorithms: each is a short recipe over the parts in `operators`."""
