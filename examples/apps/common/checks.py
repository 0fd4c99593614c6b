"""Assertions whose message shows the values."""


def check_equal(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"{what}: expected {expected!r}, got {actual!r}")


def check_between(what: str, actual: float, lowest: float, highest: float) -> None:
    if not lowest <= actual <= highest:
        raise AssertionError(f"{what}: expected {lowest} to {highest}, got {actual}")
