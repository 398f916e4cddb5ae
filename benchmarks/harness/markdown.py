"""Markdown tables, printed a row at a time so that a long run shows what it has so far."""


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mebibytes(size: int | None) -> str:
    return "" if size is None else f"{size / 2**20:,.1f}"
