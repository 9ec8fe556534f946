"""Axes that say their unit."""

from typing import Any

from matplotlib.axis import Axis
from matplotlib.ticker import PercentFormatter

from qcvar_qiskit.reporting.words import is_money, measure


def in_units(axis: Axis, item: Any, what: str) -> None:
    """Label an axis of losses or returns with their horizon and unit; returns are in percent."""
    axis.set_label_text(measure(item, what))
    if getattr(item, "horizon", None) and not is_money(item):
        axis.set_major_formatter(PercentFormatter(1))
