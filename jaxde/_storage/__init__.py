"""States on disk. docs/reference/checkpoints.md has the format."""
