"""The names of a case's tables, in a folder or a workbook."""

from gridplan.case._schema import DIMENSIONS, SCHEMA, Parameter

TABLES = {name + "s" * (name != "storage"): name for name in DIMENSIONS if name != "sample"}
SETTINGS, VALUE = "settings", "value"
# A column whose header starts so holds labels of the user's own.
LABEL = "label_"


def parameter_named(name: str) -> Parameter | None:
    """By its full name, or by a short one that no other parameter of the grid has."""
    meant = [
        p
        for p in SCHEMA.values()
        if p.column == name and not p.owner.startswith(("local", "feeder"))
    ]
    return SCHEMA.get("forecast_error" if name in ("errors", "forecast_errors") else name) or (
        meant[0] if len(meant) == 1 else None
    )


def is_note(name: str) -> bool:
    return name.startswith(("_", ".", "~$")) or name in ("notes", "readme")


def is_table(name: str) -> bool:
    return name in (*TABLES, SETTINGS) or parameter_named(name) is not None
