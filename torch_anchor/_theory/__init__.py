"""What can be proven or computed of a method."""
