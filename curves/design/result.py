"""What the design of a site's curves gives: the curves, and the evidence for them."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowmod.curves.curve import Curve
from flowmod.network.day import DayResults
from flowmod.network.project import Floats


@dataclass(frozen=True)
class GateVerdict:
    """One day in closed loop. Its AZP and objective are those of the run that carries setpoints on."""

    scenario: str  # the case in words, such as "85% demand"
    demand: float
    objective: float
    azp_m: float
    worst_shortfall_m: float
    steps_short: int
    steps_restless: int
    steps_unbalanced: int
    faults: tuple[str, ...]  # why it fails, each with its time and place
    cautions: tuple[str, ...] = ()  # soft limits that it misses

    @property
    def passed(self) -> bool:
        return not self.faults


@dataclass(frozen=True)
class Candidate:
    """A set of curves for the whole site, and what the gate said. The first verdict is at expected demand."""

    name: str  # "paper" for the plain method of Nerantzis et al.
    curves: tuple[Curve, ...]
    verdicts: tuple[GateVerdict, ...]

    @property
    def passed(self) -> bool:
        return all(verdict.passed for verdict in self.verdicts)

    @property
    def objective(self) -> float:
        return self.verdicts[0].objective

    @property
    def azp_m(self) -> float:
        return self.verdicts[0].azp_m

    @property
    def worst_shortfall_m(self) -> float:
        return max(verdict.worst_shortfall_m for verdict in self.verdicts)

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(f"{v.scenario}: {fault}" for v in self.verdicts for fault in v.faults)

    @property
    def cautions(self) -> tuple[str, ...]:
        return tuple(f"{v.scenario}: {caution}" for v in self.verdicts for caution in v.cautions)

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "passed": self.passed,
            "azp_m": self.azp_m,
            "objective": self.objective,
            "worst_shortfall_m": self.worst_shortfall_m,
            "verdicts": [asdict(verdict) | {"passed": verdict.passed} for verdict in self.verdicts],
        }


@dataclass(frozen=True)
class Points:
    """The optimal operation that one curve was fitted to, a point per step and demand."""

    flow_lps: Floats  # of the curve's input
    setpoint_m: Floats
    mode: NDArray[np.str_]  # "active"; "open" is only a lower bound, and "shut" an upper bound
    demand: Floats


@dataclass(frozen=True)
class LoggerPlace:
    """A junction at which a logger would let pressure come down, given those before it in the list."""

    node: str
    wins_m: float  # of AZP


@dataclass(frozen=True)
class Reliability:
    """The share of steps in which curves hold every floor, over random days in networks unlike the model."""

    target: float
    held: float
    error: float  # the standard error of `held`, from the luck of the draw alone
    azp_m: float  # in the model, on its usual days
    rough_flow_adds_m: float  # to that, where the controller holds a rough flow at its peaks
    steps: int
    networks: int
    from_readings: bool  # whether the networks are those that fit the site's readings
    usual_shortfall_m: float  # the median, of the steps that are not held
    risk: Floats = field(compare=False)  # by junction, the share of steps in which it is not held
    trade_off: tuple[
        tuple[float, float], ...
    ]  # AZP and share held, of these curves and of lower and higher ones
    logging_wins_m: float | None  # of AZP, by a fortnight's readings; None where there are readings
    next_loggers: tuple[LoggerPlace, ...]

    @property
    def falls_short(self) -> bool:
        """Of the target, by more than chance."""
        return self.held + 2 * self.error < self.target

    def summary(self) -> dict[str, Any]:
        figures = {key: value for key, value in asdict(self).items() if key != "risk"}
        points = [{"azp_m": azp_m, "held": held} for azp_m, held in self.trade_off]
        return figures | {
            "falls_short": self.falls_short,
            "trade_off": points,
            "next_loggers": list(figures["next_loggers"]),
        }


@dataclass(frozen=True)
class CurveDesign:
    """A site's released curves, and the evidence for them.

    A curve's `fit` holds "model", "coefficients" and "ranking": a list of {"model", "aicc", "rmse_m"}.
    """

    chosen: Candidate
    candidates: tuple[Candidate, ...]  # all that were tried, the chosen one and the paper's among them
    points: tuple[Points, ...]  # one for each of `curves`
    day: DayResults  # the chosen curves in closed loop, at expected demand
    gain_kept: float | None  # the share of the setpoints' gain over today; None where they gain nothing
    reliability: Reliability | None  # None where the model is trusted, or no estimate can be made
    design_s: float
    notes: tuple[str, ...] = ()  # what could not be improved or estimated, and why

    @property
    def curves(self) -> tuple[Curve, ...]:
        return self.chosen.curves

    @property
    def paper(self) -> Candidate:
        return next(candidate for candidate in self.candidates if candidate.name == "paper")

    def summary(self) -> dict[str, Any]:
        """For summary.json, in JSON's own types."""
        return {
            "chosen": self.chosen.name,
            "azp_m": self.chosen.azp_m,
            "objective": self.chosen.objective,
            "lowest_customer_m": float(self.day.lowest_customer_m.min()),
            "gain_kept": self.gain_kept,
            "cautions": list(self.chosen.cautions),
            "notes": list(self.notes),
            "reliability": self.reliability.summary() if self.reliability else None,
            "robustness": None,  # a key of the first release, which "reliability" has replaced
            "candidates": [candidate.summary() for candidate in self.candidates],
            "design_s": self.design_s,
        }
