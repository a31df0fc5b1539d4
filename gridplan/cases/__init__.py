"""Built-in studies. Each function returns a new case, with its candidate upgrades."""

from gridplan.cases._expansion import garver, ieee24
from gridplan.cases._three_node import three_node

__all__ = ["garver", "ieee24", "three_node"]
