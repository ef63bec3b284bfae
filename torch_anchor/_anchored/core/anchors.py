"""The two ways to keep an anchor in the buffer ``anchor``."""

from ..._base.options import Group
from ..._base.scalars import Scalar, forgetting_rate
from ..engine.vectors import Vectors
from . import sequences
from .progress import Progress

_FORGETTING = 1.5  # the average forgets its start like k^−1.5, faster than its noise falls


class Anchor:
    """The buffer holds the position z̄, toward which the iterate is pulled."""

    def positions(self, group: Group) -> tuple[str, ...]:
        """The buffers that hold a point, and so start at the weights."""
        return ("anchor",)

    def begin(self, v: Vectors, group: Group) -> None:
        """Put the anchor where the weights are."""
        if group["anchor"] != "none":
            v.anchor.copy_(v.weights)

    def show(self, v: Vectors, group: Group) -> None:
        """Put the weights where the anchor is."""
        v.weights.copy_(v.anchor)

    def pull(self, group: Group, k: int, offset: int) -> float:
        """β_k."""
        return 0.0 if group["anchor"] == "none" else sequences.beta(k, offset)

    def averaging(self, group: Group) -> float:
        """The weight of the new iterate in an average anchor. Zero for the others."""
        if group["anchor"] != "average":
            return 0.0
        return forgetting_rate(Progress(group).age, _FORGETTING)


class Offset(Anchor):
    """The buffer holds the way from the anchor, which so follows any edit to the weights.

    Such an anchor shapes the look-ahead, and does not pull.
    """

    def factors(self, group: Group) -> dict[str, Scalar]:
        """Weights − anchor, as a factor for each buffer."""
        raise NotImplementedError

    def positions(self, group: Group) -> tuple[str, ...]:
        return () if Progress(group).format_version > 1 else ("anchor",)

    def begin(self, v: Vectors, group: Group) -> None:
        v.anchor.zero_()

    def show(self, v: Vectors, group: Group) -> None:
        for name, factor in self.factors(group).items():
            v.weights.add_(getattr(v, name), -factor)
        v.weights.project_(group.get("constraint"), 0.0)

    def pull(self, group: Group, k: int, offset: int) -> float:
        return 0.0


POSITION = Anchor()
