"""Newton's method with the whole Jacobian, dense or sparse."""
