"""``--plot``: relative residuals against steps."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io._write import check_writable, replacing
from .console import printable

_FORMATS = ("png", "svg", "pdf")
_MOST_LABELS = 10
_PLAIN_TEXT: Any = {"text.usetex": False, "svg.fonttype": "none"}


class Curve(NamedTuple):
    estimates: np.ndarray  # one per step
    true: float  # at the end


def check_plot(path: str) -> None:
    if _format(path) not in _FORMATS:
        raise ValueError(f"{path}: the plot must end in .png, .svg or .pdf")
    check_writable(path)
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError("--plot needs Matplotlib: run `pip install matplotlib`") from error


def draw(curves: dict[str, Curve], method: str, precond: str, options: Namespace) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_PLAIN_TEXT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a file name in another script
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.add_subplot()
        _draw_curves(axes, curves, options.rtol)
        solver = method.upper() + f" with {precond}" * (precond != "none")
        axes.set_title(f"{printable(Path(options.matrix).name)}: {solver}", parse_math=False)
        figure.legend(loc="outside right upper", frameon=False)
        with replacing(options.plot) as draft:
            figure.savefig(draft, format=_format(options.plot), dpi=150)


def _draw_curves(axes: Any, curves: dict[str, Curve], rtol: float) -> None:
    axes.set(yscale="log", xlabel="step", ylabel="‖b − Ax‖ / ‖b‖")
    axes.update_datalim([(0, 1), (1, 0.1)])  # a range to show, even after no steps
    for name, (estimates, true) in curves.items():
        label = name if len(curves) <= _MOST_LABELS else None
        (line,) = axes.plot(_drawable(estimates), label=label)
        axes.plot(len(estimates) - 1, _drawable(true), "o", color=line.get_color())
    axes.plot([], "o", color="gray", label="true residual")
    if rtol:
        axes.axhline(rtol, color="gray", linestyle="--", label="--rtol")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def _drawable(values: Any) -> np.ndarray:
    """An exact zero has no place on a logarithmic axis."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")
