"""The rounds of a game: iterations of its slowest player, among those that have not paused."""

PAUSE = 120
"""Iterations of another player after which one has paused. WGAN's critic takes 100 in a row."""


class Clock:
    """Counts on through a late start or a pause, and takes the player in again when it steps."""

    def __init__(self, players: int) -> None:
        self._lags = [0] * players  # the rounds that each has missed
        self._seen = [[0] * players for _ in range(players)]  # what others took since it stepped
        self._iterations: list[int] = []
        self.round = 0

    def is_paused(self, player: int) -> bool:
        return max(self._seen[player]) > PAUSE

    def tick(self, iterations: list[int]) -> int:
        """The present round, from each player's iteration."""
        for player, (now, then) in enumerate(zip(iterations, self._iterations, strict=False)):
            if now < then:  # a checkpoint has been loaded
                self._lags = [0] * len(iterations)
            if now != then:
                if self.is_paused(player):
                    self._lags[player] = max(self.round - now, 0)
                for seen in self._seen:
                    seen[player] += 1
                self._seen[player] = [0] * len(iterations)
        self._iterations = iterations
        self.round = min(
            [now + self._lags[i] for i, now in enumerate(iterations) if not self.is_paused(i)]
        )
        return self.round
