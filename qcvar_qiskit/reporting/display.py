"""What makes a market or a result show itself in a notebook."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Displayed:
    """Shows as compact tables, and draws plots."""

    def _repr_html_(self) -> str:
        from qcvar_qiskit.reporting.markup import notebook_view

        return notebook_view(self)

    @property
    def plots(self) -> tuple[str, ...]:
        """The kinds of plot that there are data for, the default first."""
        from qcvar_qiskit.reporting.plots import available

        return tuple(available(self))

    def plot(self, kind: str | None = None, *, ax: Any = None) -> "Axes":
        """Draw one of :attr:`plots`, on new axes or on ``ax``, and return the axes."""
        from qcvar_qiskit.reporting.plots import draw

        return draw(self, kind, ax)
