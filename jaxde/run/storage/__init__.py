"""States on disk. docs/checkpoints.md has the format."""
