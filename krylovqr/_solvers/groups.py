"""How the open columns are arranged into groups that share a Krylov space."""

from .._operators import Operator


def padded_width(columns: int, b: int) -> int:
    return columns + -columns % b


def balanced(columns: int, b: int) -> int:
    """The smallest block size that needs no more groups than b does."""
    groups = -(-columns // b)
    return -(-columns // groups)


def worth_narrowing(width: int, narrower: int, operator: Operator) -> bool:
    """Narrowing copies some blocks, and a SIMD lane that is left empty saves nothing."""
    return 0 < narrower < width and (operator.expensive or 4 * narrower <= 3 * width)
