import random

import pytest

from flowmod.curves.curve import Curve
from flowmod.nightly.approach import with_limited_fall, with_limited_rise, with_limited_unseen_rise
from flowmod.nightly.distance import curve_changes


def rising_curve(draw, inputs=("a",)):
    flows = sorted(draw.sample(range(1, 90), draw.randint(2, 6)))
    return Curve("a", inputs, tuple(zip(flows, sorted(draw.uniform(15, 50) for _ in flows), strict=True)))


@pytest.mark.parametrize("inputs", [("a",), ("a", "b")])
def test_falls_stay_within_the_limit_never_pass_the_wanted_curve_and_reach_it(inputs):
    for seed in range(100):
        draw = random.Random(seed)
        live, wanted = [rising_curve(draw)], [rising_curve(draw, inputs)]
        for _ in range(20):
            tonight = with_limited_fall(live, wanted, 2)
            assert curve_changes(live, tonight)[0].down_m <= 2
            assert all(tonight[0].at(q) >= wanted[0].at(q) - 1e-9 for q in range(100))
            live = tonight
        assert [live[0].at(q) for q in range(100)] == pytest.approx([wanted[0].at(q) for q in range(100)])


@pytest.mark.parametrize("inputs", [("a",), ("a", "b")])
def test_part_of_a_rise_stays_within_the_limit_and_lowers_nothing(inputs):
    for seed in range(100):
        draw = random.Random(seed)
        live, wanted = [rising_curve(draw)], [rising_curve(draw, inputs)]
        whole, part = (curve_changes(live, c)[0] for c in (wanted, with_limited_rise(live, wanted, 5)))
        assert part.down_m < 1e-9
        assert min(whole.up_m, 5) - 0.02 <= part.up_m <= 5


def test_a_large_rise_is_cut_only_if_it_is_all_at_flows_that_were_never_read():
    live, wanted = ([Curve("a", ("a",), ((10, 30), (50, 30), (90, top_m)))] for top_m in (30, 42))
    (cut,) = with_limited_unseen_rise(live, wanted, 5, lambda names: 60)
    assert [cut.at(q) for q in (10, 55, 60, 90)] == pytest.approx([30, 31.5, 33, 35], abs=0.02)
    assert curve_changes(live, [cut])[0].size_m <= 5
    for highest_lps in (70, float("inf")):
        assert with_limited_unseen_rise(live, wanted, 5, lambda names, q=highest_lps: q) == wanted
    assert with_limited_unseen_rise([], wanted, 5, lambda names: 60) == wanted
