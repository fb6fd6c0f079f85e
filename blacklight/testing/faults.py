"""How a conformance check fails. An `assert` would vanish under `python -O`."""


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)
