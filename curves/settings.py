"""The keys of [curves]."""

from typing import Literal

from pydantic import Field

from flowmod.base.section import Section


class Fire(Section):
    """A fire that the curves must supply."""

    node: str = Field(description="The junction of the hydrant.")
    flow_lps: float = Field(gt=0, description="What the fire draws, on top of the expected demand.")
    min_pressure_m: float = Field(
        10.0, ge=0, description="The least pressure at the hydrant and at every customer during the fire."
    )


class CurveSettings(Section):
    """The keys of [curves]: how reliable the curves must be, and how they are made."""

    reliability: float = Field(
        0.99,
        ge=0.5,
        le=0.999,
        description="The share of steps in which every floor must hold, over days that vary and a model that "
        "may be wrong.",
    )
    model_quality: Literal["calibrated", "typical", "poor"] = Field(
        "typical",
        description="How good the model is, for a plan without readings: `calibrated` against loggers in the "
        "last year or two, `typical`, or `poor` for one that was never checked.",
    )
    trust_model: bool = Field(
        False, description="Take the model as exact, and plan only for low, expected and high demand."
    )
    method: Literal["tuned", "paper"] = Field(
        "tuned",
        description="`tuned` fits from above and tunes in closed loop. `paper` is the plain least-squares "
        "fit to each device's own flow. Either is released only if it passes the gate.",
    )
    input: Literal["auto", "own", "zone"] = Field(
        "auto",
        description="What a curve reads: its device's `own` flow, the inflow of its `zone`, or whichever "
        "does better in closed loop.",
    )
    allow_dips: bool = Field(
        False, description="Let a curve fall as flow rises. Its last point is still its highest."
    )
    demand_range: float = Field(
        0.15,
        ge=0,
        le=0.6,
        description="The curves are proven at this share below and above the expected demand, and at a few "
        "levels in between.",
    )
    margin_m: float = Field(
        0.0, ge=0, le=50, description="An extra, added to the minimum pressure of every customer."
    )
    fire: list[Fire] = Field([], max_length=20, description="Fires that the curves must supply, one by one.")
    random_days: int | None = Field(
        None,
        ge=0,
        le=10_000,
        description="Has no effect: `reliability` decides how many random days are drawn.",
    )
    unevenness: float = Field(
        0.1,
        ge=0,
        le=0.5,
        description="The standard deviation of a neighbourhood's demand from day to day, "
        "unless readings show it.",
    )
    seed: int = Field(0, ge=0, description="The seed of the random days and networks.")
