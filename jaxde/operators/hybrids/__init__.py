"""DE together with other methods."""
