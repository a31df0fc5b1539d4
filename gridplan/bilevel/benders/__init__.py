"""Internal: Benders decomposition of programs with one first stage and many independent seconds."""
