"""Internal: leader-follower programs on linopy. Nothing here knows about power."""
