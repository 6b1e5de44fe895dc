"""Each claim that the paper makes about its results, as comparisons that the measurements decide.

A claim says that one figure is below another in every one of its cases. It is reproduced if each paired
interval says so, and not reproduced if any says the opposite; the intervals are widened by Bonferroni's
rule for the number of cases. Where the paper's words are loose, the claim's text gives our reading.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.results.intervals import Interval, Measured, interval
from scenarios.studies.paper.runs import FIVE, ITERATING, LIMIT, RHOS, SPARSE_Y, TRIGGERED, Point, Results

REPRODUCED, NOT_REPRODUCED, TOO_CLOSE = "reproduced", "not reproduced", "too close to call"


class Case(NamedTuple):
    where: str
    lower: Measured  # if the claim is true
    higher: Measured


class Judgement(NamedTuple):
    claim: str
    verdict: str
    cases: int
    holds: int
    fails: int
    weakest: str  # the case that is worst for the claim
    lower: float
    higher: float
    margin: Interval  # of higher − lower there


def judge(claim: str, cases: Iterable[Case]) -> Judgement:
    cases = list(cases)
    margins = [interval(case.higher - case.lower, 1 - 0.05 / len(cases)) for case in cases]
    holds, fails = sum(margin.low > 0 for margin in margins), sum(margin.high <= 0 for margin in margins)
    verdict = NOT_REPRODUCED if fails else REPRODUCED if holds == len(cases) else TOO_CLOSE
    case, margin = min(zip(cases, margins, strict=True), key=lambda pair: pair[1].high if fails else pair[1].low)
    return Judgement(
        claim,
        verdict,
        len(cases),
        holds,
        fails,
        case.where,
        float(case.lower[0]),
        float(case.higher[0]),
        margin,
    )


def judge_all(results: Results) -> list[Judgement]:
    groups = (_about_the_trigger, _about_iterations, _about_the_first_guess, _about_forgetting)
    return [judge(claim, cases) for group in groups for claim, cases in group(results)]


Claims = Iterator[tuple[str, Iterable[Case]]]


def _about_the_trigger(results: Results) -> Claims:
    def below(figure: str, lower: Sequence[str], higher: Sequence[str]) -> Iterator[Case]:
        """At every y. Two filters with no trigger are compared once."""
        pairs = {(Point(a, y).distinct(), Point(b, y).distinct()): y for a in lower for b in higher for y in results.ys}
        for (a, b), y in pairs.items():
            where = f"{a.name} against {b.name}" + (f", y = {y:g}" if {a.name, b.name} & {*TRIGGERED} else "")
            yield Case(where, results.of(figure, a), results.of(figure, b))

    def rising(figure: str, sign: int) -> Iterator[Case]:
        for name, pair in itertools.product(TRIGGERED, itertools.pairwise(_doublings(results.ys))):
            lower, higher = (results.of(figure, Point(name, y)) for y in pair[::sign])
            yield Case(f"{name}, y = {pair[0]:g} to {pair[1]:g}", lower, higher)

    others = ("etvbf", "clset-kf", "vbakf-ggm")
    yield "ETVBF has a lower RMSE than CLSET-KF at every y", below("rmse", ["etvbf"], ["clset-kf"])
    yield "ETVBF sends less than CLSET-KF at every y", below("send_rate", ["etvbf"], ["clset-kf"])
    yield "VBAKF-GGM has the highest RMSE at every y", below("rmse", FIVE[:4], ["vbakf-ggm"])
    yield "Both triggered filters send more as y doubles", rising("send_rate", 1)
    yield "Both have a lower RMSE as y doubles", rising("rmse", -1)
    yield "VBF and VBAKF have the lowest RMSE at every y", below("rmse", ["vbf", "vbakf"], others)
    densest, vbf = Point("etvbf", max(results.ys)), results.of("rmse", Point("vbf"))
    yield (
        "ETVBF approaches VBF as y grows (read as: within 1% at the largest y)",
        [Case(f"etvbf against 1.01 × vbf, y = {densest.y:g}", results.of("rmse", densest), 1.01 * vbf)],
    )


def _doublings(values: Sequence[float]) -> list[float]:
    chosen = [values[0]]
    for value in values:
        chosen += [value] if value >= 2 * chosen[-1] else []
    return chosen


def _about_iterations(results: Results) -> Claims:
    mean = {name: results.of("iterations", Point(name, SPARSE_Y)) for name in ITERATING}
    yield (
        "ETVBF needs the fewest iterations",
        [Case(f"etvbf against {name}", mean["etvbf"], mean[name]) for name in ITERATING[1:]],
    )
    yield (
        "VBF needs a little more than ETVBF (read as: under twice as many)",
        [Case("vbf against 2 × etvbf", mean["vbf"], 2 * mean["etvbf"])],
    )
    thirds = {
        name: np.array_split(results.by_step("iterations", Point(name, SPARSE_Y)), 3, axis=1) for name in ITERATING
    }
    yield (
        "Iterations fall as the filters converge",
        [Case(f"{name}, last third against first", t[2].mean(axis=1), t[0].mean(axis=1)) for name, t in thirds.items()],
    )


def _about_the_first_guess(results: Results) -> Claims:
    rs = results.rs
    rmse = {name: np.array([results.of("rmse", Point(name, r=r)) for r in rs]) for name in FIVE}
    rivals = list(itertools.product(("etvbf", "vbf"), ("clset-kf", "vbakf", "vbakf-ggm")))
    limit = results.of("rmse", Point(LIMIT))
    yield (
        "Every filter does well when r is near the truth (read as: within 10% of known noise at r = 150)",
        [Case(f"{name} against 1.1 × known noise", results.of("rmse", Point(name)), 1.1 * limit) for name in FIVE],
    )
    yield (
        "Every filter is worse when r is far from the true variance, which is near 150",
        [
            Case(
                f"{name}, r = 150 against {r:g}",
                results.of("rmse", Point(name)),
                results.of("rmse", Point(name, r=r)),
            )
            for name, r in itertools.product(FIVE, (rs[0], rs[-1]))
        ],
    )
    yield (
        "ETVBF and VBF are better over the range of r (read as: a lower mean RMSE)",
        [Case(f"{ours} against {rival}", rmse[ours].mean(axis=0), rmse[rival].mean(axis=0)) for ours, rival in rivals],
    )
    yield (
        "ETVBF and VBF are stabler over the range of r (read as: a smaller spread of RMSE)",
        [Case(f"{ours} against {rival}", rmse[ours].std(axis=0), rmse[rival].std(axis=0)) for ours, rival in rivals],
    )
    yield (
        "Both triggered filters send more as r doubles",
        [
            Case(
                f"{name}, r = {pair[0]:g} to {pair[1]:g}",
                *(results.of("send_rate", Point(name, r=r)) for r in pair),
            )
            for name, pair in itertools.product(TRIGGERED, itertools.pairwise(_doublings(rs)))
        ],
    )


def _about_forgetting(results: Results) -> Claims:
    rmse = {rho: results.of("rmse", Point("etvbf", rho=rho)) for rho in RHOS}
    best = min(RHOS, key=lambda rho: rmse[rho][0])
    yield (
        "ETVBF declines below ρ = 0.94 (read as: a higher RMSE at 0.92)",
        [Case("ρ = 0.94 against 0.92", rmse[0.94], rmse[0.92])],
    )
    yield (
        "Any ρ from 0.94 to 1 does well (read as: within 5% of the best)",
        [Case(f"ρ = {rho:g} against 1.05 × the best", rmse[rho], 1.05 * rmse[best]) for rho in RHOS[1:]],
    )
