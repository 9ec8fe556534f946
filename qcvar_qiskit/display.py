"""What makes a market or a result show itself: the one lazy door to ``reporting``."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _reporting(module: str) -> ModuleType:
    return import_module(f"qcvar_qiskit.reporting.{module}")


class Displayed:
    """Shows as compact tables, and draws plots."""

    def _repr_html_(self) -> str:
        return _reporting("markup").notebook_view(self)

    def _summary(self) -> str:
        return _reporting("words").summary(self)

    def _page(self, inputs: Mapping[str, str]) -> str:
        return _reporting("page").report_page(self, inputs)

    @property
    def plots(self) -> tuple[str, ...]:
        """The kinds of plot that there are data for, the default first."""
        return tuple(_reporting("plots").available(self))

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one of :attr:`plots`, on new axes or on ``ax``, and return the axes."""
        return _reporting("plots").draw(self, kind, ax)
