"""The settings that all public calls share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qcvar_qiskit.accuracy import Accuracy
from qcvar_qiskit.aliases import EstimatorLike
from qcvar_qiskit.backends.select import BackendLike, is_auto
from qcvar_qiskit.checks import check_accuracy, check_choice, check_fraction, check_seed
from qcvar_qiskit.notes import note
from qcvar_qiskit.registry import CONSTRUCTIONS
from qcvar_qiskit.vocabulary import DEFAULT_CONFIDENCE


@dataclass
class Settings:
    """The checked arguments of a public call. Those left open are taken from its estimator."""

    epsilon: float | None
    budget: int | None
    confidence: Any
    estimator: EstimatorLike
    backend: BackendLike
    seed: Any
    construction: str | None = None
    search: str = "guided"

    def __post_init__(self) -> None:
        self.epsilon, self.budget = check_accuracy(self.epsilon, self.budget)
        own, given = settings_of(self.estimator), _given(self)
        accuracies = {"epsilon", "budget"}
        for name, value in own.items():
            if not (rivals := given.keys() & (accuracies if name in accuracies else {name})):
                setattr(self, name, value)
            elif given.get(name) != value:
                note(f"The call's {rivals.pop()} is used, not the estimator's {name}. Drop one.")
        if self.confidence is None:
            self.confidence = DEFAULT_CONFIDENCE
        self.confidence = check_fraction("confidence", self.confidence)
        self.seed = check_seed(self.seed)
        check_choice("search", self.search, ["guided", "bisection"])
        if self.construction is not None:
            check_choice("construction", self.construction, CONSTRUCTIONS)

    @property
    def accuracy(self) -> Accuracy:
        """What the call asks of its whole result."""
        return Accuracy(1 - self.confidence, self.epsilon, self.budget)

    def is_named(self, *names: str) -> bool:
        """Return whether the estimator was given as one of these names."""
        return isinstance(self.estimator, str) and self.estimator in names

    def fields(self, **more: Any) -> dict[str, Any]:
        """Return the fields of a result that repeat the settings."""
        names = ("seed", "confidence", "epsilon", "budget")
        return {name: getattr(self, name) for name in names} | more


def settings_of(estimator: object) -> dict[str, Any]:
    """Return the settings that an estimator object was given."""
    if estimator is None or isinstance(estimator, str):
        return {}
    from qcvar_qiskit.estimators.select import as_estimator

    found = as_estimator(estimator)
    if found is None:
        return {}
    given = _given(found)
    if found.confidence == DEFAULT_CONFIDENCE:  # The call's own default is the same.
        del given["confidence"]
    return given


def _given(holder: Any) -> dict[str, Any]:
    given = {name: getattr(holder, name) for name in ("epsilon", "budget", "seed", "confidence")}
    given["backend"] = None if is_auto(holder.backend) else holder.backend
    return {name: value for name, value in given.items() if value is not None}


def backend_of(options: Mapping[str, Any]) -> BackendLike:
    """Return the backend that a call's arguments name, themselves or through their estimator."""
    given = options.get("backend")
    return settings_of(options.get("estimator")).get("backend") if is_auto(given) else given
