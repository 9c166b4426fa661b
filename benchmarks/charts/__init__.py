"""The look that the charts share. The dashboard's environment has no krylovqr: import none here."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OURS, OTHERS = "#0072b2", "#b4bac1"
METHODS = {
    "rand_cholqr": {"color": OURS, "linewidth": 2.5},
    "cholqr2": {"color": "#d55e00"},
    "scholqr3": {"color": "#009e73"},
    "hhqr": {"color": "#555555"},
}
STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "svg.hashsalt": "krylovqr",  # the same data give the same file
}
