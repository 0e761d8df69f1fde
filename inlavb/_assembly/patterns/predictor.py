"""The log intensity of a point pattern."""

from typing import Any

from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor


class PatternPredictor(Predictor):
    observations: Pattern

    def choice(self) -> dict[str, Any]:
        return self.observations.choice()

    def adopt(self, choice: dict[str, Any]) -> None:
        self.observations.adopt(choice)
