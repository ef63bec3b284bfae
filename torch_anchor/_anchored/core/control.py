"""What sets a method's step size, and when it restarts. Each optimizer holds one control."""

from ..._base.options import Group
from . import progress, restarts, schedule
from .method import Method
from .progress import Progress


class StepControl:
    """The step is ``lr`` times the method's own decay. A subclass searches for it."""

    def counters(self) -> Group:
        """The plain values, beside the options, with which every group begins."""
        return progress.at_first()

    def complete(self, method: Method, group: Group) -> None:
        """Fill in the options of a new group that follow from others."""
        schedule.complete(group, method.step_rule(group))

    def decide(self, method: Method) -> None:
        """Look at the new gradient before its phase is planned. May change the counters only."""
        adaptive = [group for group in method.param_groups if group["restart"] == "adaptive"]
        if not adaptive or method.phase != 0:
            return
        residual = restarts.residual(method.param_groups, method.state, method._zero)
        first = Progress(adaptive[0])
        is_due = restarts.is_due(first.age, first.iteration, first.first_residual, residual)
        for group in adaptive:
            if is_due:
                progress.start_over(group)
            if (now := Progress(group)).age == 0:
                now.first_residual = residual
