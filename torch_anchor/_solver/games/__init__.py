"""What is solved: the ways to give a game, as one operator on one vector, and its constraints."""
