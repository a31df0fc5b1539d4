"""Internal: one file per way of solving a bilevel program."""
