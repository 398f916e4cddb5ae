"""The default algorithm. See docs/adaptive.md."""
