"""Keeps a verdict until the evidence has changed by more than its noise, or for long."""

from .diagnosis import Evidence, diagnose, is_plain_fact
from .losses import LossTrend
from .signs import Signs

PATIENCE = 4  # cycles in a row, after which a small change counts too
_COSINES = "persistence", "overshoot", "straightness"
_MARGIN, _FACTOR = 0.1, 1.5  # on a cosine, and on the other signs


class Hold:
    """Remembers the last evidence for the verdict on the gradients and the loss."""

    def __init__(self) -> None:
        self._held: Evidence | None = None
        self._doubts = 0

    def end_cycle(self, evidence: Evidence) -> None:
        """Take in the evidence at the end of a cycle."""
        self._doubts = (self._doubts + 1) * self._is_in_doubt(evidence) % PATIENCE
        if not self._doubts:
            self._held = None if is_plain_fact(evidence) else evidence

    def judged(self, evidence: Evidence) -> Evidence:
        """Return the evidence that counts. Samples always count at once."""
        if self._held and self._is_in_doubt(evidence):
            return self._held._replace(quality=evidence.quality)
        return evidence

    def _is_in_doubt(self, evidence: Evidence) -> bool:
        """Tell whether it has another verdict, but the held one is within the margin."""
        if self._held is None or is_plain_fact(evidence):
            return False
        held, now, *near = (
            diagnose(each._replace(quality=None)).verdict
            for each in (self._held, evidence, _shifted(evidence, 1), _shifted(evidence, -1))
        )
        return held not in (now, "unclear") and held in near


def _shifted(evidence: Evidence, sign: int) -> Evidence:
    def moved(name: str, value: float) -> float:
        return min(value + sign * _MARGIN, 1) if name in _COSINES else value * _FACTOR**sign

    players = [
        p._replace(signs=Signs(*map(moved, Signs._fields, p.signs))) for p in evidence.players
    ]
    loss = evidence.loss and LossTrend(*map(moved, LossTrend._fields, evidence.loss))
    return evidence._replace(players=players, loss=loss)
