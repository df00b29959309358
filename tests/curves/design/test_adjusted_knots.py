from dataclasses import replace

import numpy as np

from tests.curves.design.test_hard_sites import ONE_FEED


def test_curves_are_mended_after_an_adjustment_has_given_them_other_knots(street, design):
    def finer_and_too_low(curves):
        (curve,) = curves
        flows = np.linspace(curve.table[0][0], curve.table[-1][0], len(curve.table) + 5)
        most_m = curve.at(0.93 * flows[-1])  # so that only the day of high demand fails
        return [replace(curve, table=tuple((q, min(curve.at(q), most_m)) for q in flows.tolist()))]

    site = street("trust_model = true", **ONE_FEED)
    assert design(site, adjust=finer_and_too_low).chosen.passed
