"""A linopy model that also holds the quadratic rows and cones which linopy cannot."""

import pickle
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import linopy
import numpy as np
import xarray as xr
from linopy.io import get_printers_scalar

from gridplan._errors import CaseError, listing
from gridplan.bilevel._options import Options
from gridplan.bilevel.interface._origins import require_own
from gridplan.solvers._arrays import Array, picking
from gridplan.solvers._choice import SOLVERS, solve
from gridplan.solvers._clock import Clock
from gridplan.solvers._compile import compile_model
from gridplan.solvers._cones import Cones
from gridplan.solvers._products import Products
from gridplan.solvers._program import Solution

_CONDITIONS = {"stopped": "time_limit", "failed": "error"}


@dataclass(frozen=True)
class Beside:
    """By linopy's labels. The row of a product is the variable that stands for its row's sum.

    That variable is at least the sum where ``senses`` is 1, at most where -1, and else equal to it.
    ``logical`` names the blocks that hold the gates and the exclusive pairs.
    """

    products: Products = field(default_factory=Products)
    senses: Array = field(default_factory=lambda: np.empty(0, int))
    cones: Cones = field(default_factory=Cones)
    gates: Array = field(default_factory=lambda: np.empty((0, 3), int))
    exclusive: Array = field(default_factory=lambda: np.empty((0, 2), int))
    logical: frozenset[str] = frozenset()

    @property
    def curved(self) -> bool:
        return bool(len(self.products) or len(self.cones))


class SingleLevelModel(linopy.Model):
    """What ``Bilevel.reformulate`` returns. Its ``solve`` is a plain one, with no certificate.

    Attributes:
        big_m: Under "big-m", each bounded block's `value` and whether it is `proven`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.big_m: dict[str, xr.Dataset] = {}
        self._beside = Beside()

    def __repr__(self) -> str:
        beside = self._beside
        if not beside.curved:
            return super().__repr__()
        return (
            f"{super().__repr__()}\n\nBeside these: {len(np.unique(beside.products.row))} sums of "
            f"products (the variables '-products') and {len(beside.cones)} cones. "
            "to_file shows them."
        )

    def add_constraints(
        self, lhs: Any, sign: Any = None, rhs: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        for side in (lhs, rhs):
            require_own("The constraint", side, self)
        return super().add_constraints(lhs, sign, rhs, *args, **kwargs)

    def add_objective(self, expr: Any, *args: Any, **kwargs: Any) -> None:
        require_own("The objective", expr, self)
        super().add_objective(expr, *args, **kwargs)

    def solve(self, solver_name: str | None = None, **options: Any) -> tuple[str, str]:  # type: ignore[override]
        """On the open solver that suits it, or the one named, with ``gap`` and ``time_limit``.

        Any other option or solver goes to linopy's own ``solve``, if the model is linear.
        """
        beside, solver = self._beside, solver_name or options.pop("solver", None)
        ours = options.keys() & {"gap", "time_limit"}
        if options.keys() - ours or solver not in (None, *SOLVERS):
            if beside.curved or beside.logical or self.is_quadratic or "gap" in options:
                raise CaseError(
                    f"This solve takes only gap, time_limit and a solver among {listing(SOLVERS)}. "
                    "For more, write an LP file and give it to a solver."
                )
            return super().solve(solver or "highs", **options)
        changed = beside.logical ^ self._logical_blocks() | set(self.variables.semi_continuous)
        if changed:
            raise CaseError(
                f"This solve does not take the changes to {listing(sorted(changed))}. "
                "Write them with binary variables, or give the LP file to a solver."
            )
        return self._solve_whole(Options(solver=solver, **options).checked(()))

    def to_file(self, fn: Path | str | None, io_api: str | None = None, **options: Any) -> Path:  # type: ignore[override]
        """As linopy's. An LP file gets the products and cones too."""
        path = super().to_file(fn, io_api, **options)
        if self._beside.curved:
            rows = self._curved_rows(options.get("explicit_coordinate_names", False))
            head, mark, tail = path.read_text("utf-8").partition("\nbounds\n")
            path.write_text(head + rows + mark + tail, "utf-8")
        return path

    @property
    def matrices(self) -> Any:
        self._require_linear()
        return super().matrices

    def copy(self, include_solution: bool = False, deep: bool = True) -> "SingleLevelModel":
        """Always a deep one. linopy's own copy would be a plain model."""
        solver, self._solver = self._solver, None
        try:
            model = pickle.loads(pickle.dumps(self))
        finally:
            self._solver = solver
        if not include_solution:
            model.reset_solution()
            model.status, model.termination_condition = "initialized", ""
        return model

    def __copy__(self) -> "SingleLevelModel":
        return self.copy()

    def __deepcopy__(self, memo: dict) -> "SingleLevelModel":
        return self.copy()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> None:
        self._require_linear()
        super().to_netcdf(*args, **kwargs)

    def _require_linear(self) -> None:
        if self._beside.curved:
            raise CaseError(
                "linopy would drop the products and cones here. Use solve, or write an LP file."
            )

    def _logical_blocks(self) -> frozenset[str]:
        return frozenset([*self.variables.sos, *self.indicator_constraints])

    def _solve_whole(self, options: Options) -> tuple[str, str]:
        compiled, beside = compile_model(self), self._beside
        position, terms = compiled.columns, beside.products
        sums, first, row = np.unique(terms.row, return_index=True, return_inverse=True)
        position.strictly(
            np.r_[sums, terms.first, terms.second, beside.cones.members], "A product or cone"
        )
        sign, senses = 1 if self.objective.sense == "min" else -1, beside.senses[first]
        program = replace(
            compiled.program,
            objective=sign * compiled.function(self.objective.expression),
            gates=np.column_stack([position(beside.gates[:, :2]), beside.gates[:, 2]]),
            exclusive=position(beside.exclusive),
            cones=Cones(position(beside.cones.members), beside.cones.sizes),
        ).with_rows(
            picking(position(sums), compiled.program.size, -1.0),
            np.where(senses > 0, -np.inf, 0),
            np.where(senses < 0, np.inf, 0),
            Products(row, position(terms.first), position(terms.second), terms.weight),
        )
        clock = Clock.lasting(options.time_limit)
        with clock.catching_interrupt():
            found = solve(program, clock, options.solver, duals=False, gap=options.gap)
        if found.status not in ("optimal", "stopped"):
            found = Solution(found.status)
        self.reset_solution()
        self.status = "warning" if found.x is None else "ok"
        self.termination_condition = _CONDITIONS.get(found.status, found.status)
        self.objective.set_value(np.nan if found.x is None else sign * program.objective(found.x))
        for name, values in ({} if found.x is None else position.labels.labelled(found.x)).items():
            self.variables[name].solution = values
        return self.status, self.termination_condition

    def _curved_rows(self, explicit_names: bool) -> str:
        beside, printer = self._beside, get_printers_scalar(self, explicit_names)[0]
        terms, rows = beside.products, dict[int, list[str]]()
        if len(terms):
            factors = zip(printer(terms.first), printer(terms.second), strict=True)
            for row, weight, (a, b) in zip(terms.row, terms.weight, factors, strict=True):
                rows.setdefault(row, []).append(
                    f"{weight:+.17g} {a} " + ("^2" if a == b else f"* {b}")
                )
        signs = dict(zip(terms.row, np.array(["=", "<=", ">="])[beside.senses], strict=True))
        lines = [
            "\n".join(
                [
                    f"products{row}:",
                    f"-1 {printer(np.array([row]))[0]} + [",
                    *parts,
                    f"] {signs[row]} 0",
                ]
            )
            for row, parts in rows.items()
        ]
        for number, members in enumerate(beside.cones.lists()):
            head, *tail = printer(members)
            lines.append(
                "\n".join(
                    [
                        f"cone{number}: [",
                        *(f"+1 {name} ^2" for name in tail),
                        f"-1 {head} ^2 ] <= 0",
                    ]
                )
            )
        return "\n" + "\n".join(lines) + "\n"
