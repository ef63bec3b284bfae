"""Training quality. quality.py is the command, and the other modules are its parts."""
