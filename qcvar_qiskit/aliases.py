"""The types that the public functions take, so that an editor can help."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from distributed import Client
    from qiskit.primitives import BaseSamplerV2
    from qiskit.providers import BackendV2

    from qcvar_qiskit.interop import AmplitudeEstimator

#: One number per asset: in the market's order, or matched by name.
WeightsLike: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series
TableLike: TypeAlias = ArrayLike | pd.DataFrame | pd.Series
SeedLike: TypeAlias = int | np.random.Generator | None
PathLike: TypeAlias = str | os.PathLike[str]
TailName: TypeAlias = Literal["fractional", "conditional"]
EstimatorLike: TypeAlias = "str | AmplitudeEstimator | None"
DeviceLike: TypeAlias = "str | BackendV2 | BaseSamplerV2"
ClusterLike: TypeAlias = "Client | str | None"
