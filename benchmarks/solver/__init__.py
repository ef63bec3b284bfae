"""solve() against its peers, and against itself with each move left out."""
