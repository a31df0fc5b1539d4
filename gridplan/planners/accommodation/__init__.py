"""Lines together with the ranges of renewable output that they can take."""
