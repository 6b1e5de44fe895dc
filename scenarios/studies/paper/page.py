"""The page of `etvbf paper`: the verdicts, and the figures."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from common.settings.keys import Scenario
from scenarios.results.pages import labels
from scenarios.results.pages.page import (
    ColouredText,
    PageHeader,
    PageSection,
    PageTable,
    save_figure,
)
from scenarios.results.pages.setup import describe_setup
from scenarios.results.tables import write_csv
from scenarios.studies.paper.claims import NOT_REPRODUCED, REPRODUCED, TOO_CLOSE, Judgement
from scenarios.studies.paper.figures import paper_figures
from scenarios.studies.paper.runs import PaperResults

TITLE = (
    "The experiments of “Stochastic Event-triggered Variational Bayesian Filtering”, by Lv, Duan, Duan, Chen and Shi"
)
TONES: dict[str, Literal["good", "bad", "unsure"]] = {REPRODUCED: "good", NOT_REPRODUCED: "bad", TOO_CLOSE: "unsure"}
BASELINES = (
    "The paper gives neither the equations nor all the tuning of two of its baselines, VBAKF and VBAKF-GGM. Ours "
    "follow their own papers and public code, and may differ from what the authors ran. A verdict whose worst case "
    "involves either is marked †, and is weaker than the others."
)
QUICK = "With --quick there are fewer points and trials, so a verdict may differ from that of a full run."
METHOD = (
    "Each claim says that one figure is lower than another in each of its cases, such as each value of y. It is "
    "reproduced if it holds in every case, and not reproduced if it fails in any, so read the counts too. A case holds "
    "or fails only if its confidence interval lies wholly on one side. The intervals are at 95%, widened for the "
    "number of cases (Bonferroni's rule), and all filters see the same random numbers."
)
TERMS = {
    "ETVBF": "The paper's filter. It learns the noise as it goes, and learns from the sensor's silences too.",
    "VBF": "ETVBF with every sample sent.",
    "CLSET-KF": "A Kalman filter for the same trigger, with fixed guesses of the noise.",
    "VBAKF, VBAKF-GGM": "Two earlier filters that learn the noise. They need every sample.",
    "Known noise": "CLSET-KF told the true noise. It is not in the paper, and shows how well the others could do.",
    "RMSE": labels.metric_quantity("rmse").meaning,
    "y": "The trigger's sensitivity. With a larger y the sensor sends more often.",
    "r": "A filter's first guess of the variance of the measurement noise.",
    "ρ": "The forgetting factor. The further below 1, the sooner a filter forgets what it has learned of the noise.",
}


def paper_header(judgements: Sequence[Judgement], scenario: Scenario, trials: int, quick: bool) -> PageHeader:
    verdicts = Counter(judgement.verdict for judgement in judgements)
    main = judgements[0]
    counts = ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in TONES)
    return PageHeader(
        answer=[
            f"Of {len(judgements)} claims: {counts}; {trials:,} trials at each point.",
            f"The first, that {main.claim}, holds at {main.holds} of {main.cases} values of the trigger's "
            f"sensitivity y and fails at {main.fails}.",
        ],
        highlights={
            verdict.capitalize(): ColouredText(str(verdicts[verdict]), tone) for verdict, tone in TONES.items()
        },
        cautions=[BASELINES],
        warnings=[QUICK] if quick else [],
        setup=describe_setup(scenario)
        | {"Filter": "varied", "Trigger": "varied", "Trials at each point": f"{trials:,}"},
    )


def paper_sections(results: PaperResults, judgements: Sequence[Judgement], folder: Path) -> list[PageSection]:
    """Also writes each figure, for print and as CSV."""
    images = []
    for plot in paper_figures(results):
        images.append(save_figure(plot.figure, plot.caption, folder, plot.name))
        write_csv(folder / "figures" / f"{plot.name}.csv", plot.rows)
    bands = "A band is the 95% interval of its curve alone. The verdicts use the narrower intervals of differences."
    return [
        PageSection("Terms", tables=[PageTable(["Term", "Meaning"], list(TERMS.items()), text_columns=(0, 1))]),
        PageSection("Claims", [METHOD], [_claims(judgements)]),
        PageSection("Figures", [f"{bands} Each figure is also in figures/, for print."], images=images),
    ]


def marked_verdict(judgement: Judgement) -> str:
    return judgement.verdict + (" †" if "vbakf" in judgement.weakest else "")


def _claims(judgements: Sequence[Judgement]) -> PageTable:
    columns = ["Claim", "Verdict", "Cases", "Worst case", "Said to be lower", "Said to be higher", "Higher − lower"]
    rows: list[list[str | ColouredText]] = [
        [
            j.claim,
            ColouredText(marked_verdict(j), TONES[j.verdict]),
            f"holds in {j.holds} and fails in {j.fails}, of {j.cases}",
            j.weakest,
            f"{j.lower:.4g}",
            f"{j.higher:.4g}",
            f"{j.margin.low:+.3g} to {j.margin.high:+.3g}",
        ]
        for j in judgements
    ]
    return PageTable(columns, rows, text_columns=(0, 1, 2, 3))
