"""What a result keeps of a clock's reading."""

from dataclasses import dataclass

import numpy as np

from qcvar_qiskit.checks import Floats


@dataclass(frozen=True)
class ClockShot:
    """The reading of one clock, and the window that gives its law.

    Attributes:
        angle: The ``theta`` that was read, where the amplitude is ``sin^2(theta)``.
        levels: The stairs on each side of the window.
        low_bits: Each stair is ``2**low_bits`` states wide.
        bandwidth: Of the prolate function.
    """

    angle: float
    levels: int
    low_bits: int
    bandwidth: float

    def log_likelihood(self, angles: Floats) -> Floats:
        """Return that of each ``theta``, up to a constant. Far side lobes count as the nearest."""
        from qcvar_qiskit.circuits.clocks.windows import MOST_ARGUMENT, Prolate

        window = Prolate(self.levels, self.low_bits, self.bandwidth)
        errors = (
            np.stack([angles - self.angle, angles + self.angle]) + np.pi / 2
        ) % np.pi - np.pi / 2
        errors = np.clip(errors * window.size, -MOST_ARGUMENT, MOST_ARGUMENT)
        return np.log(window.density(errors).sum(axis=0) + 1e-300)
