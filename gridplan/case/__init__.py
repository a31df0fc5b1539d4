"""Internal: the schema of a case, its validation and its upgrades."""
