import math

import numpy as np
import pytest

from thalweg.searchers.history import Trial
from thalweg.searchers.stopping.auto.curves import Ended, Reading, rungs_of, without_gaps

CURVES = [[3.0, 1.0, 2.0], [4.0, 2.0, 3.0], [6.0, 3.0, 5.0]]
OUTLINE = np.array([2.0, 1.5, 3.0, 1.0])  # level, heading, earlier level, lowest


def reading(result):
    return Reading.of([Ended.of(Trial(0, {}, "complete"), result(curve), curve, 3) for curve in CURVES])


def test_rungs_grow_and_leave_a_fifth_to_save():
    assert [rungs_of(epochs) for epochs in (1, 3, 27)] == [[], [1, 2], [1, 2, 3, 4, 6, 9, 13, 17, 21]]


def test_a_gap_takes_the_next_value():
    assert without_gaps([math.nan, 3, math.inf, 2, math.nan]).tolist() == [3, 3, 2, 2]


def test_a_result_that_is_the_last_report_changes_nothing():
    assert reading(lambda curve: curve[-1]).converted(OUTLINE).tolist() == OUTLINE.tolist()


def test_a_result_that_is_the_best_report_makes_the_lowest_value_the_level():
    assert reading(min).converted(OUTLINE).tolist() == [1.0, 0.5, 3.0, 1.0]


def test_a_result_in_other_units_has_the_curves_converted():
    assert reading(lambda curve: 100 + 7 * curve[-1]).converted(OUTLINE) == pytest.approx(100 + 7 * OUTLINE)
