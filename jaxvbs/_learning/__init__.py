"""Learning discounts, and other leaves of a model, by gradient."""
