"""Built-in studies. Each function returns a new case, with its candidate upgrades."""

from gridplan.cases._accommodation import accommodation, accommodation_errors
from gridplan.cases._expansion import garver, ieee24
from gridplan.cases._garver_wind import garver_wind, garver_wind_errors
from gridplan.cases._ieee118 import ieee118
from gridplan.cases._local_markets import ieee33_feeder, local_markets
from gridplan.cases._random_adequacy import random_adequacy
from gridplan.cases._three_node import three_node

__all__ = [
    "accommodation",
    "accommodation_errors",
    "garver",
    "garver_wind",
    "garver_wind_errors",
    "ieee24",
    "ieee33_feeder",
    "ieee118",
    "local_markets",
    "random_adequacy",
    "three_node",
]
