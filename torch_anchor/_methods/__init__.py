"""The methods, one recurrence a file."""
