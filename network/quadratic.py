"""Quadratic head loss, q (a |q| + b), fitted to each pipe's own law. All in SI."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from flowmod.network.project import Floats

Law = Literal["qa1", "qa2", "eck"]
Formula = Literal["H-W", "D-W", "C-M"]

GRAVITY = 9.81456  # EPANET's 32.2 ft/s2
HW_EXPONENT = 1.852
WORST_UNDERESTIMATE = 0.1  # the tolerance that both papers use
TURBULENT_RE = 4000


def quadratic_coefficients(
    law: Law,
    formula: Formula,
    length_m: ArrayLike,
    diameter_m: ArrayLike,
    roughness: ArrayLike,
    max_flow_m3s: ArrayLike,
    viscosity_m2s: float = 1.022e-6,
) -> tuple[Floats, Floats]:
    """Each pipe's a and b, for flows up to its maximum. Darcy-Weisbach roughness is in metres.

    "qa1" makes the absolute error least. "qa2" and "eck" are two names for the least relative error.
    """
    length, diameter, rough, top = np.broadcast_arrays(
        *(np.asarray(x, dtype=float) for x in (length_m, diameter_m, roughness, max_flow_m3s))
    )
    if formula == "C-M":  # quadratic as it is; the factor is EPANET's 1.49 in SI
        return (4 * rough / (1.00255 * np.pi * diameter**2)) ** 2 * (
            diameter / 4
        ) ** -1.333 * length, 0 * length
    if formula == "D-W":
        return darcy_fit(length, diameter, rough, top, viscosity_m2s, relative=law != "qa1")
    resistance = hazen_williams_resistance(length, diameter, rough)
    alpha, beta = absolute_fit(HW_EXPONENT) if law == "qa1" else relative_fit(HW_EXPONENT)
    return alpha * resistance * top ** (HW_EXPONENT - 2), beta * resistance * top ** (HW_EXPONENT - 1)


def hazen_williams_resistance(length_m: Floats, diameter_m: Floats, roughness: Floats) -> Floats:
    return 10.6668 * length_m / (roughness**HW_EXPONENT * diameter_m**4.871)


def absolute_fit(n: float) -> tuple[float, float]:
    """The alpha x^2 + beta x nearest to x^n on 0..1 (Pecci et al. 2017, eq. 10)."""
    scale = (n + 3) * (n + 2)
    return 20 * (n - 1) / scale, 12 * (2 - n) / scale


def relative_fit(n: float) -> tuple[float, float]:
    """The alpha x^2 + beta x with the least relative error from x^n (Pecci et al. 2017, eq. 17)."""
    return _relative_fit_from(range_start(n), n)


def range_start(n: float) -> float:
    """Where the fitted range starts, as a share of its top (Eck and Mevissen 2012, eq. 10)."""

    def excess(start: float) -> float:
        alpha, beta = _relative_fit_from(start, n)
        worst = (n - 1) * beta / ((2 - n) * alpha)  # where the relative error has its minimum
        return float(alpha * worst ** (2 - n) + beta * worst ** (1 - n) - 1 + WORST_UNDERESTIMATE)

    from scipy.optimize import brentq  # slow to load, and a pump schedule never comes here

    return float(brentq(excess, 1e-8, 0.5, xtol=1e-14))


def _relative_fit_from(start: float, n: float) -> tuple[float, float]:
    b1, b2, b3, b4, b5 = ((1 - start**p) / p for p in (5 - 2 * n, 3 - 2 * n, 4 - 2 * n, 3 - n, 2 - n))
    beta = (b5 * b1 - b4 * b3) / (b2 * b1 - b3**2)
    return (b4 - beta * b3) / b1, beta


def darcy_fit(
    length: Floats, diameter: Floats, roughness: Floats, top: Floats, viscosity: float, *, relative: bool
) -> tuple[Floats, Floats]:
    """Least squares over turbulent flow, with Colebrook's friction factor (Eck and Mevissen 2012, eq. 5)."""
    flow_per_re = np.pi * diameter * viscosity / 4
    reynolds = np.linspace(TURBULENT_RE, np.maximum(top / flow_per_re, 2 * TURBULENT_RE), 200)
    flow = reynolds * flow_per_re
    loss = (
        colebrook(reynolds, roughness / diameter) * 8 * length * flow**2 / (GRAVITY * np.pi**2 * diameter**5)
    )
    weight = loss**-2.0 if relative else np.ones_like(loss)
    s4, s3, s2, t2, t1 = (
        (weight * x).sum(axis=0) for x in (flow**4, flow**3, flow**2, loss * flow**2, loss * flow)
    )
    b = np.maximum((t1 * s4 - t2 * s3) / (s2 * s4 - s3**2), 0)
    return (t2 - b * s3) / s4, b


def colebrook(reynolds: Floats, relative_roughness: Floats) -> Floats:
    """Darcy's friction factor in turbulent flow."""
    root = np.full_like(reynolds, 7.0)
    for _ in range(20):
        root = -2 * np.log10(relative_roughness / 3.7 + 2.51 * root / reynolds)
    return root**-2.0
