"""The rounds of a game: iterations of its slowest player, among those that have not paused."""

from dataclasses import dataclass, field

PAUSE = 120
"""Iterations of another player after which one has paused. WGAN's critic takes 100 in a row."""
_BURST = 4  # steps in a row, over which a gradient persists because the opponent stands still


@dataclass
class _Schedule:
    """What is known of one player's steps."""

    iteration: int | None = None
    missed_rounds: int = 0
    waited: dict[int, int] = field(default_factory=dict)  # the others' iterations since its last
    longest_wait: int | None = None  # between two of its iterations
    last_wait: int = 0  # the last that was above zero
    round: int | None = None  # to which its present iteration belongs
    finished_round: int | None = None


class Clock:
    """Counts on through a late start or a pause, and takes the player in again when it steps."""

    def __init__(self, players: int) -> None:
        self._schedules = [_Schedule() for _ in range(players)]
        self.round = 0

    @property
    def has_bursts(self) -> bool:
        """Whether the players take turns at several steps each."""
        return all(schedule.last_wait >= _BURST for schedule in self._schedules)

    def is_paused(self, player: int) -> bool:
        """Tell whether it has waited much longer than it usually does between two bursts."""
        schedule = self._schedules[player]
        return max(schedule.waited.values(), default=0) > max(
            PAUSE, 2 * (schedule.longest_wait or 0)
        )

    def tick(self, iterations: list[int], player: int) -> int:
        """Take in everyone's iteration, and return the round of the step that a player begins.

        Where players step in bursts, each works off the rounds that have passed, one in each step.
        """
        before = self._active()
        for each, iteration in enumerate(iterations):
            self._advance(each, iteration)
        active = self._active()
        self.round = min(iterations[each] + self._schedules[each].missed_rounds for each in active)
        for schedule in self._schedules if active != before else ():
            schedule.finished_round = None
        own = self._schedules[player]
        if own.finished_round is None or player not in active:
            own.round = self.round
        else:
            own.round = min(own.finished_round + 1, self.round)
        return own.round

    def _active(self) -> list[int]:
        return [each for each in range(len(self._schedules)) if not self.is_paused(each)]

    def _advance(self, player: int, iteration: int) -> None:
        own = self._schedules[player]
        last, own.iteration = own.iteration, iteration
        if last is None or iteration == last:
            return
        if self.is_paused(player):
            own.missed_rounds = max(self.round - iteration, 0)
        wait = max(own.waited.values(), default=0)
        own.longest_wait = 0 if own.longest_wait is None else max(own.longest_wait, wait)
        own.last_wait = wait or own.last_wait
        own.waited, own.finished_round = {}, own.round
        for other in self._schedules:
            if other is not own:
                other.waited[player] = other.waited.get(player, 0) + 1
            if iteration != last + 1:  # A checkpoint has been loaded.
                other.finished_round = other.round = None
                other.missed_rounds *= iteration > last
