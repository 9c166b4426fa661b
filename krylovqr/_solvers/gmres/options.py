"""What a user may ask of GMRES."""

from dataclasses import dataclass

DEFAULT_RESTART = 30


@dataclass(frozen=True)
class GmresOptions:
    """None stands for "auto"."""

    restart: int = DEFAULT_RESTART
    keep: int | None = None
    s: int | None = None
    basis: str = "newton"
    flexible: bool = False
    mixed_precision: bool = False
    measure_orthogonality: bool = False
    left: bool = False  # the side of the preconditioner
    ends_stalls: bool = True
