"""Internal: single-level programs derived from the matrices of a bilevel one."""
