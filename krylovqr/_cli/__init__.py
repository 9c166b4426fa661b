"""The command ``krylovqr``: runs a subcommand, and turns how it ended into an exit status."""

import traceback
from argparse import Namespace
from collections.abc import Sequence

from .._backends import backend_for
from . import console
from .advice import error_line
from .arguments import parse
from .compare import compare
from .ranks import Ranks, launched_rank
from .solve import solve

__all__ = ["main"]

SOLVED, NOT_CONVERGED, BAD_INPUT, FAULT, INTERRUPTED = 0, 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's, and return its exit status."""
    with console.attached(silent=launched_rank() > 0):
        try:
            ranks = Ranks.connect()
            with ranks.together():
                return _run(parse(argv), ranks)
        except SystemExit as done:  # after --help or --version
            return int(done.code or 0)
        except KeyboardInterrupt:
            console.complain("interrupted")
            return INTERRUPTED
        except (ValueError, OSError, ImportError, MemoryError) as error:
            console.complain(f"error: {error_line(error)}")
            return BAD_INPUT
        except Exception:  # Python's own status, 1, would pass for "not converged"
            traceback.print_exc()
            return FAULT


def _run(options: Namespace, ranks: Ranks) -> int:
    if options.command == "doctor":
        from . import doctor

        return ranks.broadcast(doctor.main() if ranks.is_root else None)
    if options.device == "cuda":
        _claim_gpu(ranks)
    command = solve if options.command == "solve" else compare
    return SOLVED if command(options, ranks) else NOT_CONVERGED


def _claim_gpu(ranks: Ranks) -> None:
    """Find out before reading a large matrix that there is no GPU."""
    try:
        backend_for("cuda")
    except RuntimeError as error:
        raise OSError(str(error)) from error
    ranks.take_gpus_in_turn()
