"""How the open columns are arranged into groups that share a Krylov space."""

import numpy as np

#: Narrowing copies some blocks, and a SIMD lane that is left empty saves nothing. So with a cheap
#: operator it waits until no more than this share of the columns remains.
WORTH_NARROWING = 0.75


def padded_width(columns: int, b: int) -> int:
    return columns + -columns % b


def balanced(columns: int, b: int) -> int:
    """The smallest block size that needs no more groups than b does."""
    groups = -(-columns // b)
    return -(-columns // groups)


def narrower_layout(is_open: np.ndarray, b: int, expensive: bool) -> tuple[np.ndarray, int] | None:
    """The positions to go on with and their block size, if leaving the others out pays."""
    positions = np.flatnonzero(is_open)
    b = balanced(max(len(positions), 1), b)
    share = padded_width(len(positions), b) / len(is_open)
    return (positions, b) if 0 < share < 1 and (expensive or share <= WORTH_NARROWING) else None
