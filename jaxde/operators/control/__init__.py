"""The parts of adaptive DE."""

__all__: list[str] = []
