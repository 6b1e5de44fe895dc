"""Sweeps that compare methods: their points, their paired differences, and their tuning to equal rates or bytes."""

import math

import numpy as np
import pytest

import etvbf
import scenarios
from etvbf import InputError
from scenarios.studies.sweep import matching
from scenarios.studies.sweep.root_finding import find_root
from tests.support import ROOT, rows, simulated, write_track

KALMAN = {"filter.name": "clset-kf"}
PERIODIC = {"trigger.kind": "periodic"}
COIN = """
import etvbf
class Coin(etvbf.Trigger):
    def __init__(self, chance=0.5, unused=1.0):
        if chance > 1:
            raise ValueError("not a probability")
        self.chance = chance
    def fires(self, sample):
        return sample.zeta < self.chance
"""


@pytest.fixture
def brief_tuning(monkeypatch):
    monkeypatch.setattr(matching, "LEAST_STEPS", 1)
    monkeypatch.setattr(matching, "CHEAP_STEPS", 1)


@pytest.mark.usefixtures("brief_tuning")
def test_three_triggers_are_tuned_to_the_same_rate():
    methods = {"Stochastic": {}, "Same": {}, "Periodic": PERIODIC, "Threshold": {"trigger.kind": "threshold"}}
    points = scenarios.sweep("paper", KALMAN, 200, methods=methods, match={"send_rate": [0.4]})
    stochastic, same, periodic, threshold = points
    assert periodic["point"] == {"method": "Periodic", "match.send_rate": 0.4}
    assert [point["send_rate"] for point in points] == pytest.approx([0.4] * 4, rel=0.03)
    assert (stochastic["rmse"], periodic["rmse"]) == pytest.approx((9.0, 10.0), rel=0.025)
    assert (periodic["tuned"], list(threshold["tuned"])) == ({"trigger.every": 2.5}, ["trigger.radius"])
    assert {tuple(difference) for difference in same["differences"].values()} == {(0, 0, 0)}
    difference, low, high = periodic["differences"]["rmse"]
    assert 0 < low < difference < high
    assert difference == pytest.approx(periodic["rmse"] - stochastic["rmse"])
    assert scenarios.simulate("paper", KALMAN | stochastic["tuned"], 200)["intervals"] == stochastic["intervals"]


@pytest.mark.usefixtures("brief_tuning")
def test_tuning_sees_other_random_numbers_than_the_report(monkeypatch):
    from scenarios.engines import workers

    seeds, run_task = [], workers.run_task
    monkeypatch.setattr(workers, "run_task", lambda each, *rest: seeds.append(each[0].seed) or run_task(each, *rest))
    scenarios.sweep("paper", KALMAN | {"seed": 7}, 2, match={"send_rate": 0.5}, workers=1)
    assert seeds[-2:] == [7, 7]
    assert seeds[:-2]
    assert 7 not in seeds[:-2]


@pytest.mark.usefixtures("brief_tuning")
def test_bytes_are_matched_on_a_lossy_link():
    methods = {"Stochastic": {}, "Periodic": PERIODIC}
    points = scenarios.sweep("paper", KALMAN | {"link.loss": 0.2}, 40, methods=methods, match={"wire_bytes": 22_000})
    assert points[0]["wire_bytes"] == pytest.approx(22_000, rel=0.03)
    assert (points[0]["matched"], points[1]["matched"]) == (True, False)  # Even every sample costs less than that.


@pytest.mark.usefixtures("brief_tuning")
def test_a_target_out_of_reach_is_marked_and_not_compared():
    methods = {"Periodic": PERIODIC, "Forced": {"trigger.max_silence": 2}, "Always": {"trigger.kind": "always"}}
    periodic, forced, always = scenarios.sweep("paper", KALMAN, 5, methods=methods, match={"send_rate": 0.1})
    assert [point["matched"] for point in (periodic, forced, always)] == [True, False, False]
    assert forced["differences"] == always["differences"] == {}
    assert "10% was not reached. The nearest found is 33" in forced["match_note"]
    assert "trigger.max_silence" in forced["match_note"]


@pytest.mark.usefixtures("brief_tuning")
def test_a_users_trigger_is_tuned_though_its_option_sends_more_and_has_a_limit(tmp_path):
    (tmp_path / "coin.py").write_text(COIN, encoding="utf-8")
    methods = {"Coin": {"trigger.kind": f"{tmp_path / 'coin.py'}:Coin"}, "Periodic": PERIODIC}
    with pytest.raises(InputError, match=r"method 'Coin': match.key: name the option .* trigger.options.chance"):
        scenarios.sweep("paper", KALMAN, 4, methods=methods, match={"send_rate": 0.8})
    match = {"send_rate": 0.8, "key": "trigger.options.chance"}
    coin, periodic = scenarios.sweep("paper", KALMAN, 4, methods=methods, match=match)
    assert coin["tuned"]["trigger.options.chance"] == pytest.approx(0.8, abs=4 * math.sqrt(0.16 / 1200))
    assert periodic["tuned"] == {"trigger.every": 1.25}


def test_a_threshold_is_matched_on_a_track(tmp_path):
    path = np.random.default_rng(0).normal(0, 2, (200, 2)).cumsum(axis=0).cumsum(axis=0)
    write_track(tmp_path / "track.csv", [(t, *place) for t, place in enumerate(path.tolist())])
    settings = KALMAN | {"track.file": tmp_path / "track.csv", "trigger.kind": "threshold"}
    (point,) = scenarios.sweep("paper", settings, 1, match={"send_rate": 0.3})
    assert point["send_rate"] == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize("slope", [-2.0, 0.3])
@pytest.mark.parametrize("root", [-5.0, 0.1, 7.0])
def test_a_root_is_found_whichever_way_the_function_slopes(root, slope):
    search = find_root(0.0, -1.0, 1e-3)
    x = next(search)
    with pytest.raises(StopIteration) as end:
        for _ in range(30):
            x = search.send(math.tanh(slope * (x - root)))
    assert end.value.value.x == pytest.approx(root, abs=0.01)


def test_the_values_of_a_key_that_is_no_number_serve_as_methods():
    vary = {"trigger.y": [0.001, 0.01], "filter.name": ["clset-kf", "known-noise"]}
    points = scenarios.sweep("paper", {"steps": 20}, 3, vary=vary)
    assert points[3]["differences"]["rmse"][0] == pytest.approx(points[3]["rmse"] - points[2]["rmse"])
    assert "differences" not in scenarios.sweep("paper", KALMAN | {"steps": 20}, 3, vary={"trigger.y": [1, 2]})[1]


def test_a_key_with_no_effect_in_a_method_gets_a_note():
    methods = {"A": {}, "B": PERIODIC | {"trigger.radius": 3}}
    _, point = scenarios.sweep("paper", KALMAN | {"steps": 10}, 2, methods=methods)
    assert point["notes"] == ["In B, trigger.radius has no effect: only the trigger threshold uses it."]


def test_a_setting_that_the_study_chose_is_not_called_too_small():
    plant = {"model.F": np.eye(4) / 2, "model.H": np.eye(2, 4), "model.Q": 1, "model.R": 1, "steps": 10}
    (point,) = scenarios.sweep("paper", KALMAN | plant, 2, methods={"A": {"trigger.y": 1e-6}})
    assert [note for note in point["notes"] if "trigger.y is too small" in note] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "a sweep needs"),
        ({"methods": ["imm"]}, "methods: expected the keys"),
        ({"methods": {"": {}}}, "methods: a name is"),
        ({"methods": {"A": {"filter.nam": "imm"}}}, "method 'A': filter.nam: unknown key"),
        ({"methods": {"A": {"seed": 1}}, "vary": {"seed": [1, 2]}}, "method 'A': seed: it is varied too"),
        ({"match": {"send_rate": [40]}}, "match.send_rate: expected shares"),
        ({"match": {"rmse": [9]}}, "match.rmse: expected targets"),
        ({"match": {"send_rate": 0.1, "wire_bytes": 9000}}, "match: expected targets for one of"),
        ({"match": {"send_rate": 0.1}, "vary": {"trigger.y": [1, 2]}}, "trigger.y: match tunes this key"),
        ({"match": {"send_rate": 0.1, "key": "trigger.options.size"}}, "no trigger of this sweep has"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_folder(arguments, words, tmp_path):
    with pytest.raises(InputError, match=words):
        scenarios.sweep("paper", KALMAN, 2, out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_figure_files")
def test_new_columns_come_after_the_released_ones(tmp_path):
    vary = {"trigger.y": [0.001, 0.01], "filter.name": ["etvbf", "clset-kf"]}
    points = scenarios.sweep("paper", {"steps": 20}, 3, vary=vary, out=tmp_path)
    released, row = list(rows(ROOT / "tests/released/sweep-0/sweep.csv")[0]), rows(tmp_path / "sweep.csv")[1]
    assert list(row)[: len(released)] == released
    assert [float(row[f"rmse_difference{end}"]) for end in ("", "_low", "_high")] == points[1]["differences"]["rmse"]
    assert float(row["position_error_95_low"]) == points[1]["intervals"]["position_error_95"][0]


@pytest.mark.parametrize("every", [2.5, 1.1, 3.0, 7.3])
def test_a_fractional_period_sends_on_one_schedule_in_every_engine(every):
    settings = {"trigger": {"kind": "periodic", "every": every}}
    sent = etvbf.estimate(np.zeros((100, 2)), etvbf.constant_velocity(), "clset-kf", **settings).sent
    assert np.flatnonzero(sent).tolist() == [k for j in range(100) if (k := math.ceil(round(j * every, 6))) < 100]
    keys = ("filter.name=clset-kf", "trigger.kind=periodic", f"trigger.every={every}", "steps=100")
    compiled, virtual = simulated(*keys), simulated(*keys, "link.jitter=1e-9")
    assert (compiled["engine"], virtual["engine"]) == ("compiled", "virtual")
    assert compiled["sent"] == virtual["sent"] == sent.sum()
    assert compiled["rmse"] == pytest.approx(virtual["rmse"])


PLANT = {"model.F": [[0.9, 0.1], [0, 0.9]], "model.H": [[1, 0]], "model.Q": 1, "model.R": 1, "steps": 30} | KALMAN


def test_a_weaker_sensor_does_not_win_by_its_smaller_output():
    methods = {"Strong": {}, "Weak": {"model.H": [[0.1, 0]]}}
    strong, weak = scenarios.sweep("paper", PLANT, 10, methods=methods)
    assert weak["position_rmse"] < strong["position_rmse"]
    assert weak["outputs_differ"]
    assert "position_rmse" not in weak["differences"]
    assert weak["differences"]["rmse"][1] > 0
    _, weak = scenarios.sweep("paper", PLANT | {"model.position": [0]}, 10, methods=methods)
    assert weak["differences"]["position_rmse"][1] > 0


@pytest.mark.usefixtures("brief_tuning")
def test_advice_on_the_scale_is_given_once_and_leaves_out_tuned_keys():
    small = PLANT | {"model.Q": 1e-4, "model.R": 1e-4, "model.P0": 1e-4}
    methods = {"A": {}, "B": {"trigger.kind": "threshold"}}
    point, _ = scenarios.sweep("paper", small, 2, methods=methods, match={"send_rate": 0.001})
    (note,) = point["notes"]
    assert "filter.r is too large" in note
    assert "trigger." not in note


@pytest.mark.usefixtures("brief_tuning")
@pytest.mark.parametrize(("y", "has_effect"), [(0.01, False), ([[0.01, 0], [0, 0.001]], True)])
def test_a_tuned_key_has_an_effect_if_its_ratios_are_kept(y, has_effect):
    (point,) = scenarios.sweep("paper", KALMAN | {"trigger.y": y}, 2, match={"send_rate": 0.7})
    assert point["notes"] == ([] if has_effect else ["trigger.y has no effect: the study sets it itself."])


def test_a_varied_key_that_changes_nothing_gets_a_note_in_python_too():
    point, _ = scenarios.sweep("paper", KALMAN, 2, vary={"trigger.radius": [5, 10]})
    assert point["notes"][0].startswith("trigger.radius changed nothing")


def test_objects_that_share_a_label_get_a_note():
    point, _ = scenarios.sweep("paper", PLANT, 2, vary={"model.H": [lambda k: [[1, 0]], lambda k: [[1, k % 2]]]})
    assert any(note.startswith("Some values of model.H share a label") for note in point["notes"])


def test_an_unknown_style_is_told_the_choices():
    with pytest.raises(InputError, match="style: expected one of screen, paper, got 'ieee'"):
        scenarios.sweep("paper", methods={"A": {}}, style="ieee")
