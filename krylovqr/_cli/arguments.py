"""The commands and their flags."""

import math
import textwrap
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__, gallery, preconditioners
from .._orth.named import SAFE_METHODS
from .._solvers.gmres.options import DEFAULT_RESTART
from .._solvers.gmres.polynomials import BASES

GMRES_ONLY = ("restart", "keep", "s", "basis")
_PYTHON_NAMED = {
    "block_cg": "cg",
    "block_minres": "minres",
    "block_gmres": "gmres",
    "sstep_gmres": "gmres",
}
_UNSYMMETRIC = ("ilu", "lu", "schur")  # preconditioners, as the command builds them for GMRES


def parse(argv: Sequence[str] | None) -> Namespace:
    """The checked options. A flag that is None is left to the solver's default."""
    options = _parser().parse_args(argv)
    if options.command is None:
        raise ValueError("give a command: solve, compare or doctor (see krylovqr --help)")
    if options.command != "doctor":
        _fill_in_method(options)
        _check_combination(options)
    return options


def gmres_flags(options: Namespace) -> list[str]:
    """The flags given that CG cannot honour."""
    flags = [f"--{name}" for name in GMRES_ONLY if getattr(options, name) is not None]
    return [f"--precond {options.precond}"] * (options.precond in _UNSYMMETRIC) + flags


def _fill_in_method(options: Namespace) -> None:
    """Whoever says nothing of the method gets all of it chosen."""
    is_solve = options.command == "solve"
    said = ("method", "orth", "block_size", *GMRES_ONLY)
    is_silent = is_solve and all(getattr(options, name) is None for name in said)
    options.precond = options.precond or ("auto" if is_silent else "none")
    options.method = options.method or ("auto" if is_solve else "gmres")


def _check_combination(options: Namespace) -> None:
    method, tuning = options.method, [f for f in gmres_flags(options) if " " not in f]
    if method in ("cg", "minres") and options.precond == "ilu":
        raise ValueError(
            f"--precond ilu is unsymmetric, so {method.upper()} cannot use it. "
            "Use --method gmres, or --precond amg, chebyshev or jacobi"
        )
    if method in ("cg", "minres") and tuning:
        raise ValueError(f"{tuning[0]} is for GMRES: leave it out, or use --method gmres")
    tuning += ["--block-size"] * (options.block_size is not None)
    if options.precond == "auto" and tuning:
        raise ValueError(f"--precond auto sets {tuning[0]} itself: leave one of the two out")
    restart, s, keep = options.restart or math.inf, options.s, options.keep
    if isinstance(s, int) and s > restart:
        raise ValueError(f"--s must be at most --restart, {restart}, not {s}")
    if isinstance(keep, int) and keep >= restart:
        raise ValueError(f"--keep must be less than --restart, {restart}, not {keep}")


class _Parser(ArgumentParser):
    """Takes no abbreviations, which a new flag could break, and raises its errors."""

    def __init__(self, **settings: Any) -> None:
        settings |= {"allow_abbrev": False, "formatter_class": RawDescriptionHelpFormatter}
        super().__init__(**settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _parser() -> ArgumentParser:
    parser = _Parser(
        prog="krylovqr",
        description="Solve large sparse linear systems A X = B.",
        epilog="Try: krylovqr solve poisson3d",
    )
    parser.add_argument("--version", action="version", version=f"krylovqr {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary in (
        ("solve", "solve A X = B"),
        ("compare", "solve with every orthogonalizer, and tabulate how each did"),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            usage="%(prog)s MATRIX [options]",
            prog=f"krylovqr {name}",
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_epilog(),
        )
        _add_system(command.add_argument_group("system").add_argument)
        _add_method(command.add_argument_group("method").add_argument, name == "solve")
        _add_gmres(command.add_argument_group("GMRES only").add_argument)
        _add_output(command.add_argument_group("output").add_argument, name == "solve")
    summary = "show versions, threads and devices, and check the GPU"
    commands.add_parser("doctor", help=summary, description=f"S{summary[1:]}.")
    return parser


def _epilog() -> str:
    names = (
        f"gallery: {', '.join(gallery.names())}; or any SuiteSparse matrix as Group/name. Those "
        "that end in 1d, 2d or 3d are generated, and take a size as in poisson3d:64 or "
        "poisson2d:200x50. The others are downloaded on first use."
    )
    return f"{textwrap.fill(names, 78)}\n\nexit status: 0 solved, 1 not converged, 2 bad input"


def _add_system(add: Callable[..., object]) -> None:
    add(
        "matrix",
        metavar="MATRIX",
        type=_name,
        help="FILE, FILE:VARIABLE or a name from the gallery",
    )
    add("--rhs", metavar="FILE", type=_name, help="right-hand sides in columns (default: random)")
    add(
        "--columns",
        metavar="K",
        type=_integer(1),
        help="make K right-hand sides (default: 1), or take the first K of --rhs (default: all)",
    )
    add("--x0", metavar="FILE", type=_name, help="the first guess (default: zero)")


def _add_method(add: Callable[..., object], is_solve: bool) -> None:
    add(
        "--method",
        type=lambda name: _PYTHON_NAMED.get(name, name),
        choices=("auto", "cg", "minres", "gmres"),
        help=f"auto chooses, and says why (default: {'auto' if is_solve else 'gmres'})",
    )
    add(
        "--precond",
        choices=("auto", "none", *preconditioners.__all__),
        help="the preconditioner; auto plans the whole solve (default: "
        + "auto, unless a flag sets the method; then " * is_solve
        + "none)",
    )
    if is_solve:
        add(
            "--orth",
            choices=SAFE_METHODS,
            help="the orthogonalizer (default: rand_cholqr for GMRES, auto for CG)",
        )
    add(
        "--rtol",
        metavar="TOL",
        type=_tolerance,
        default=1e-5,
        help="a column is solved when |b - A x| <= max(rtol |b|, atol) (default: 1e-5)",
    )
    add("--atol", metavar="TOL", type=_tolerance, default=0.0, help="see --rtol (default: 0)")
    add("--maxiter", metavar="N", type=_integer(0), help="the most steps (default: 10 per row)")
    add(
        "--block-size",
        metavar="N",
        type=_integer(1, or_auto=True),
        help="columns that share a Krylov space (default: auto)",
    )
    add("--device", choices=("cpu", "cuda"), default="cpu", help="where to solve (default: cpu)")
    add(
        "--seed",
        metavar="N",
        type=_integer(0),
        default=0,
        help="seeds the sketch and the random right-hand sides (default: 0)",
    )


def _add_gmres(add: Callable[..., object]) -> None:
    add(
        "--restart",
        metavar="N",
        type=_integer(1),
        help=f"steps per cycle (default: {DEFAULT_RESTART})",
    )
    add(
        "--keep",
        metavar="N",
        type=_integer(0, or_auto=True),
        help="vectors kept over a restart; 0 restarts plainly (default: auto)",
    )
    add(
        "--s",
        metavar="N",
        type=_integer(1, or_auto=True),
        help="steps between orthogonalizations; 1 is classical GMRES (default: auto)",
    )
    add("--basis", choices=tuple(BASES), help="the polynomials of those steps (default: newton)")


def _add_output(add: Callable[..., object], is_solve: bool) -> None:
    if is_solve:
        add(
            "-o",
            "--output",
            metavar="FILE",
            type=_name,
            help="write the solution as .mtx, .npy, .npz, .csv, .tsv, .txt or .dat",
        )
    add("--plot", metavar="FILE", type=_name, help="draw the convergence as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the result as JSON, and nothing else")


def _name(text: str) -> str:
    if not text:  # an unset shell variable must not pass for a flag left out
        raise ArgumentTypeError("the name is empty")
    return text


def _tolerance(text: str) -> float:
    if not 0 <= (value := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be a finite number of at least 0, not {text!r}")
    return value


def _integer(least: int, or_auto: bool = False) -> Callable[[str], int | str]:
    """A converter that also takes whole numbers written as ``1e4``."""

    def convert(text: str) -> int | str:
        if or_auto and text == "auto":
            return text
        if not ((value := _number(text)).is_integer() and value >= least):
            wanted = f"an integer of at least {least}" + ", or auto" * or_auto
            raise ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return int(text) if text.isdecimal() else int(value)

    return convert


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
