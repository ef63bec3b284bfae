"""The families that people train, each with the loop and the losses of a published trainer."""
