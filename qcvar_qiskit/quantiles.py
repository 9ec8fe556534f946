"""Quantiles and tails of losses that are listed with their probabilities."""

import numpy as np

from qcvar_qiskit.checks import Floats

#: Losses that differ by less than this share of their size differ by floating-point rounding only.
_TIE = 1e-12


class Ranked:
    """Losses in order from the worst, with their probabilities.

    Attributes:
        order: The positions of the possible losses, the worst first.
        beyond: The probability of each of those losses and of all before it.
    """

    def __init__(self, losses: Floats, probabilities: Floats) -> None:
        order = np.argsort(-losses)
        self.losses, self.probabilities = losses, probabilities
        self.order = order[probabilities[order] > 0]
        self.beyond = np.cumsum(probabilities[self.order])
        self._size = float(np.abs(losses) @ probabilities / self.beyond[-1])

    def var(self, masses: Floats | float) -> Floats:
        """Return the least loss that is exceeded with at most each of these probabilities."""
        ranks = np.searchsorted(self.beyond, masses * (1 + 1e-9), "right")
        return self.losses[self.order[np.minimum(ranks, len(self.order) - 1)]]

    def tail(self, mass: float, conditional: bool = False) -> tuple[float, Floats]:
        """Return VaR, and the share of each loss in a tail of a mass. Ties share alike."""
        losses, probabilities, var = self.losses, self.probabilities, float(self.var(mass))
        tied = np.abs(losses - var) <= _TIE * max(abs(var), self._size)
        above = (losses > var) & ~tied
        share = (mass - probabilities @ above) / (probabilities @ tied)
        return var, above + tied * (1.0 if conditional else max(float(share), 0.0))


def tail_shares(
    losses: Floats, probabilities: Floats, alpha: float, conditional: bool = False
) -> tuple[float, Floats]:
    """Return VaR, and the share of each scenario that lies in the tail."""
    return Ranked(losses, probabilities).tail(1 - alpha, conditional)
