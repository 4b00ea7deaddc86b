"""Five kinds of nonlinear model, against an extended smoother and an oracle."""

import navigation
import numpy as np
import pytest
from sampling import assert_share

pytestmark = pytest.mark.usefixtures("optimised")


def test_five_kinds_of_model():
    by_kind = [navigation.scores(kind, range(1000, 1100)) for kind in navigation.KINDS.values()]
    known, learned = (navigation.Scores(*np.hstack(parts)) for parts in zip(*by_kind, strict=True))
    assert_share("settled, with known noise", known.has_settled, least=0.999)
    # An extended smoother's quaternion leaves the unit sphere, and the cost does not charge that.
    # So one attitude costs 0.01% more than it, and the other kinds get no such allowance.
    for name, (runs, _) in zip(navigation.KINDS, by_kind, strict=True):
        assert runs.cost_over_extended.max() <= (1.001 if name == "attitude" else 1), name
    is_near = learned.error_over_oracle < 1.1 * known.error_over_oracle
    assert_share("learned noise within 10% of known noise", is_near, least=0.7)
    for runs in (known, learned):
        assert_share("good runs flagged", runs.is_flagged[~runs.is_bad], most=0.002)
    assert_share("bad runs flagged, with known noise", known.is_flagged[known.is_bad], least=0.9)
