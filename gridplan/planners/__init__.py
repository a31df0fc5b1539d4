"""Internal: one short module per planner."""
