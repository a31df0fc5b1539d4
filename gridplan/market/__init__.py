"""Internal: the market as linopy blocks, and its clearing."""
