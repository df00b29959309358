"""A linear program, with or without integers, built row by row and solved by HiGHS."""

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowmod.network.project import Floats

Columns = NDArray[np.int64]
Terms = list[tuple[int, float]]  # columns and their coefficients; a column may come more than once

SMALLEST_COEFFICIENT = 1e-7
MOST_NODES = 1000  # of branch and bound; a limit in seconds would make results depend on the machine
WHOLE_WITHIN = 1e-6


class LinearProgram:
    """A program being built: least `offset + cost @ x`, with bounds on the columns x and on the rows."""

    def __init__(self) -> None:
        self.offset = 0.0
        self.cost: list[float] = []
        self.low: list[float] = []
        self.high: list[float] = []
        self.whole: list[bool] = []
        self.rows: list[tuple[dict[int, float], float, float]] = []

    def column(
        self, low: float = 0.0, high: float = np.inf, cost: float = 0.0, *, whole: bool = False
    ) -> int:
        self.cost.append(cost)
        self.low.append(low)
        self.high.append(high)
        self.whole.append(whole)
        return len(self.cost) - 1

    def columns(
        self, shape: tuple[int, ...], low: ArrayLike, high: ArrayLike, *, whole: bool = False
    ) -> Columns:
        bounds = zip(np.broadcast_to(low, shape).flat, np.broadcast_to(high, shape).flat, strict=True)
        return np.array([self.column(a, b, whole=whole) for a, b in bounds], dtype=np.int64).reshape(shape)

    def elastic(self, low: float, high: float, penalty: float) -> Terms:
        """A value that may leave its bounds at a price (Burgschweiger et al., eq. 17), so that there is
        always an answer. The first of its columns has the bounds."""
        return [
            (self.column(low, high), 1.0),
            (self.column(cost=penalty), 1.0),
            (self.column(cost=penalty), -1.0),
        ]

    def charge(self, terms: Terms) -> None:
        for column, cost in terms:
            self.cost[column] += cost

    def row(self, terms: Terms, low: float = -np.inf, high: float = np.inf) -> None:
        merged: dict[int, float] = {}
        for column, coefficient in terms:
            merged[column] = merged.get(column, 0.0) + coefficient
        self.rows.append(({c: v for c, v in merged.items() if abs(v) > SMALLEST_COEFFICIENT}, low, high))

    def limit(self, terms: Terms, penalty: float, low: float = -np.inf, high: float = np.inf) -> int:
        """A row that may be broken at a price. Returns the column whose bounds are the row's."""
        value = self.elastic(low, high, penalty)
        self.row([*terms, *scaled(value, -1.0)], 0.0, 0.0)
        return value[0][0]


class LpSolver:
    """A program in HiGHS. It solves again quickly after a change to `low`, `high` or `cost`."""

    def __init__(self, program: LinearProgram) -> None:
        self.low, self.high, self.cost = np.array(program.low), np.array(program.high), np.array(program.cost)
        self._given = (self.low.copy(), self.high.copy(), self.cost.copy())
        lp, rows = highspy.HighsLp(), program.rows
        lp.num_col_, lp.num_row_, lp.offset_ = len(self.cost), len(rows), program.offset
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = self.cost, program.low, program.high
        lp.row_lower_, lp.row_upper_ = [row[1] for row in rows], [row[2] for row in rows]
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.cumsum([0, *(len(row[0]) for row in rows)]).tolist()
        lp.a_matrix_.index_ = [column for row in rows for column in row[0]]
        lp.a_matrix_.value_ = [value for row in rows for value in row[0].values()]
        if any(program.whole):
            kinds = highspy.HighsVarType
            lp.integrality_ = [kinds.kInteger if whole else kinds.kContinuous for whole in program.whole]
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_max_nodes", MOST_NODES)
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex costs nothing to restart
        self._highs.passModel(lp)

    def solve(self, cutoff: float = np.inf) -> float:
        """The least objective; infinite where there is no solution, or none under the cutoff."""
        highs, (low, high, cost) = self._highs, self._given
        if len(moved := np.flatnonzero((self.low != low) | (self.high != high)).astype(np.int32)):
            highs.changeColsBounds(len(moved), moved, self.low[moved], self.high[moved])
        if len(moved := np.flatnonzero(self.cost != cost).astype(np.int32)):
            highs.changeColsCost(len(moved), moved, self.cost[moved])
        self._given = (self.low.copy(), self.high.copy(), self.cost.copy())
        highs.setOptionValue("objective_bound", float(cutoff))
        highs.run()
        solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return float(highs.getObjectiveValue()) if solved else np.inf

    def keep_under(self, column: int, other: int) -> None:
        """Add a row: one column is at most another."""
        self._highs.addRow(-np.inf, 0.0, 2, np.array([column, other], dtype=np.int32), np.array([1.0, -1.0]))

    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def reduced_costs(self) -> Floats:
        return np.array(self._highs.getSolution().col_dual)

    def round_off(self, columns: list[int]) -> float:
        """Make these columns whole, one by one, each the better way; the others make up for it."""
        objective = self.solve()
        values = self.values()
        for column in columns:
            if not np.isfinite(objective):
                break
            value = values[column]
            self.low[column] = self.high[column] = nearest = round(value)
            if abs(value - nearest) < WHOLE_WITHIN:
                continue
            objective = self.solve()
            values = self.values()
            self.low[column] = self.high[column] = nearest + np.sign(value - nearest)
            if (other := self.solve(objective)) < objective:
                objective, values = other, self.values()
            else:
                self.low[column] = self.high[column] = nearest
        return self.solve() if np.isfinite(objective) else objective


def scaled(terms: Terms, factor: float) -> Terms:
    return [(column, coefficient * factor) for column, coefficient in terms]


def dot(columns: Columns, coefficients: Floats) -> Terms:
    return [(c, v) for c, v in zip(columns.tolist(), coefficients.tolist(), strict=True) if v]
