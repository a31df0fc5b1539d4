"""Internal: planning for a loss-of-load standard."""
