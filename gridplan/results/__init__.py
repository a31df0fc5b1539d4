"""Internal: the plan and its accounts."""
