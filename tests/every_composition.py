"""`make compositions`: every two features are traced together, and a sample is run."""

import compositions
import pytest

CASES = compositions.covering()
WITH_AN_ORACLE = [case for case in CASES if case.route not in compositions.QUERIES]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_it_traces_or_refuses_clearly(case):
    compositions.check_that_it_traces(case)


@pytest.mark.parametrize("case", WITH_AN_ORACLE[::6], ids=str)
def test_its_results(case, request):
    if case.Q == "tails" and case.motion == "structural":
        reason = "See docs/limits.md: rounding decides the weight of a shock that a start absorbs."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    compositions.check_its_results(case)
