"""The age of information at the end of a run."""

import numpy as np

from scenarios.results.age import age_of_arrivals


def test_an_arrival_at_the_last_step_gives_no_age_however_the_times_were_rounded():
    arrival, end = 0.3, 0.1 + 0.2
    assert arrival < end
    assert age_of_arrivals(np.array([arrival]), np.array([0.2]), np.array([end])) == {"age.sum": 0, "age.count": 0}
