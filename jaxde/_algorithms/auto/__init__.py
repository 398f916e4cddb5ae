"""The default algorithm. See docs/reference/auto.md."""
