import numpy as np
import pytest

from scenarios.studies.paper.claims import NOT_REPRODUCED, REPRODUCED, TOO_CLOSE, ClaimCase, judge
from scenarios.studies.paper.runs import grids
from tests.support import ROOT, rows, summary


def case(margin):
    """Two figures that share most of their scatter, so that only a paired interval can tell them apart."""
    shared, own = np.random.default_rng(0).normal(size=(2, 26))
    shared[0] = own[0] = 0
    return ClaimCase(f"margin {margin}", 10 + shared, 10 + shared + margin + 0.001 * own)


@pytest.mark.parametrize(
    ("margins", "verdict"), [([0.1, 0.2], REPRODUCED), ([0.1, 0.001], TOO_CLOSE), ([0.1, 0.001, -0.1], NOT_REPRODUCED)]
)
def test_a_verdict_follows_from_the_intervals(margins, verdict):
    judgement = judge("a claim", map(case, margins))
    assert (judgement.verdict, judgement.weakest) == (verdict, f"margin {min(margins)}")


def test_the_full_grids_are_the_papers():
    ys, rs = grids(quick=False)
    np.testing.assert_allclose(ys, np.arange(1, 201) * 0.0005)
    assert rs == list(range(10, 301, 10))


def test_the_quick_run_writes_every_figure_and_judges_every_documented_claim(tmp_path):
    claims = summary("paper", "--quick", "--out", tmp_path)["claims"]
    docs = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    assert [claim["claim"] for claim in claims if claim["claim"] not in docs] == []
    assert len(rows(tmp_path / "claims.csv")) == len(claims)
    assert all(claim["margin"] == pytest.approx(claim["higher"] - claim["lower"]) for claim in claims)
    for suffix in ("png", "pdf", "csv"):
        assert len(list(tmp_path.glob(f"figures/*.{suffix}"))) == 9
    assert all(float(row["low"]) >= 0 for file in tmp_path.glob("figures/rmse*.csv") for row in rows(file))
    assert all(float(row["high"]) <= 1 for file in tmp_path.glob("figures/rate*.csv") for row in rows(file))
