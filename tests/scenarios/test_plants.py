"""A plant of the user's own, from its scenario to its summary."""

import re
import shlex

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal

import etvbf
import scenarios
from common.settings.checks import key_notes
from common.settings.files import parse_value, read_values, resolve
from common.settings.models import build_model
from common.settings.rules import SIMULATION
from etvbf.errors import InputError
from scenarios.engines.arrays import trial_arrays
from sensor_node.sources import open_source
from tests.support import ROOT, output_in_process, sets, summary

PENDULUM = str(ROOT / "tests" / "inputs" / "pendulum_stations.toml")
MASSES = str(ROOT / "examples" / "masses.toml")
SPRING = {
    "model.A": [[0, 1], [-4, -0.4]],
    "model.H": [[1, 0]],
    "model.Q": [[0, 0], [0, 0.5]],
    "model.R": 0.01,
    "model.P0": 1,
    "model.period": 0.1,
    "filter.name": "known-noise",
    "trigger.y": 20,
}


def resolved(settings, name="paper"):
    return resolve(read_values(name, settings=settings))


def test_a_continuous_plant_is_sampled_as_scipy_samples_it():
    A, B, Q = np.array(SPRING["model.A"]), np.array([[0.0], [2.0]]), np.array(SPRING["model.Q"])
    model = build_model(resolved(SPRING | {"model.B": B.tolist()}).model)
    F, sampled_B, *_ = scipy.signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), 0.1)
    noise, _ = scipy.integrate.quad_vec(lambda t: scipy.linalg.expm(A * t) @ Q @ scipy.linalg.expm(A.T * t), 0, 0.1)
    for ours, theirs in ((model.F, F), (model.B, sampled_B), (model.noise.Q, noise)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model.C": [[1, 0]]}, "model.C: unknown key; the measurement matrix is model.H"),
        ({"model.F": [[1, 0], [0, 1]]}, "model.A, model.F: "),
        ({"model.Q": None}, "model.Q: needed beside model.A"),
        ({"model.A": [[1, 2]]}, "model.A: "),
        ({"model.B": [[1]]}, "model.B: "),
        ({"model.position": [2]}, "model.position: expected different indices of states, from 0 to 1"),
        ({"model.position": [0, 0]}, "model.position: "),
        ({"model.state_names": ["x"]}, "model.state_names: expected 2 "),
    ],
)
def test_a_mistake_in_a_plant_is_refused_by_its_key(settings, words):
    with pytest.raises(InputError) as refusal:
        resolved(SPRING | settings)
    assert str(refusal.value).startswith(words)


@pytest.mark.parametrize(
    ("name", "settings", "position"), [(PENDULUM, {}, [0]), ("paper", SPRING, [0]), ("paper", SPRING, [1])]
)
def test_the_position_error_is_that_of_exactly_the_named_states(name, settings, position):
    settings = settings | {"model.position": position}
    result, arrays = scenarios.simulate(name, settings, trials=2), trial_arrays(resolved(settings, name), range(2))
    errors = (arrays.x - arrays.truth)[..., position]
    assert result["position_rmse"] == pytest.approx(np.sqrt(np.square(errors).sum(axis=-1).mean()))
    assert not result["own_model"]
    # Only samples of that same position have an error to compare it with.
    assert (result["raw_rmse"] is not None) == (name == "paper" and position == [0])


def test_a_plant_with_no_position_says_how_to_get_one():
    result = scenarios.simulate(PENDULUM, trials=1)
    assert result["position_rmse"] is None
    assert any("model.position" in note for note in result["notes"])


@pytest.mark.parametrize("more", [{}, {"link.jitter": 0.001}], ids=["compiled", "virtual"])
def test_the_summary_has_the_error_of_each_state(more):
    result, arrays = (
        scenarios.simulate("paper", SPRING | more, trials=2),
        trial_arrays(resolved(SPRING | more), range(2)),
    )
    assert result["engine"] == ("virtual" if more else "compiled")
    assert result["state_rmse"] == pytest.approx(np.sqrt(np.square(arrays.x - arrays.truth).mean(axis=(0, 1))))


def test_outliers_raise_the_raw_mean_square_error_as_their_mixture_says():
    p, factor, samples = 0.1, 25, 400 * 150
    result = scenarios.simulate("paper", SPRING | {"model.R_outliers": [p, factor]}, trials=400)
    mean = 1 - p + p * factor
    deviation = np.sqrt((3 * (1 - p + p * factor**2) - mean**2) / samples)
    assert result["raw_rmse"] ** 2 / SPRING["model.R"] == pytest.approx(mean, abs=4 * deviation)


STATIONS = SPRING | {
    "model.H": None,
    "model.R": None,
    "stations": [{"name": "a", "H": [[1, 0]], "R": 0.01}, {"name": "b", "H": [[0, 1], [1, 1]], "R": [0.04, 0.09]}],
}


@pytest.mark.parametrize("plant", [SPRING, STATIONS], ids=["one sensor", "stations"])
def test_outliers_scale_the_noise_of_their_own_steps_and_leave_the_others(plant):
    F = build_model(resolved(SPRING).model).F

    def noises(settings):
        arrays = trial_arrays(resolved(plant | settings | {"steps": 400}), range(1))
        x, z = arrays.truth[0], arrays.z[0]
        return (x[1:] - x[:-1] @ F.T)[:, 1], z[:, 0] - x[:, 0]

    with_outliers = noises({"model.Q_outliers": [0.2, 9], "model.R_outliers": [0.5, 16]})
    for changed, ordinary, p, scale in zip(with_outliers, noises({}), (0.2, 0.5), (3, 4), strict=True):
        ratios = (changed / ordinary).round(4)
        assert set(ratios) == {1, scale}
        assert np.mean(ratios > 1) == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / 400))


def test_two_linear_stations_that_send_everything_equal_one_sensor_with_their_rows_stacked():
    H, R = [[1, 0], [0, 1], [1, 1]], np.diag([0.01, 0.04, 0.09]).tolist()
    settings = resolved(STATIONS | {"trigger.kind": "always"})
    stations = trial_arrays(settings, range(1))
    stacked = resolved(SPRING | {"trigger.kind": "always", "model.H": H, "model.R": R})
    np.testing.assert_allclose(stations.P, trial_arrays(stacked, range(1)).P, rtol=1e-9)
    # Each station draws its own noise, so the estimates are compared on the stations' samples.
    source = open_source(settings).model
    model = etvbf.Model(source.F, H, source.x0, source.P0)
    one_sensor = etvbf.estimate(stations.z[0], model, filter="clset-kf", q=source.noise.Q, r=R)
    np.testing.assert_allclose(stations.x[0], one_sensor.x, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stations.a.H": [[1, 0, 0]]}, "stations.a.H: "),
        ({"stations.a.kind": "range"}, "stations.a.H: takes the place of stations.a.kind"),
        ({"stations.a.at": [1, 2]}, "stations.a.H: a linear station has no kind, at"),
        ({"stations.c.C": [[1, 0]]}, "stations.c.C: unknown key; the measurement matrix is stations.c.H"),
        ({"stations.c.kind": "linear"}, "stations.c.kind: needed"),
    ],
)
def test_a_mistake_in_a_linear_station_is_refused_by_its_key(settings, words):
    with pytest.raises(InputError) as refusal:
        resolved(STATIONS | settings)
    assert str(refusal.value).startswith(words)


def scale_advice(name, settings):
    notes = key_notes(read_values(name, settings=settings), SIMULATION, resolved(settings, name))
    commands = [note.split("`")[1] for note in notes if "orders of magnitude" in note]
    pairs = (word.partition("=") for command in commands for word in shlex.split(command)[1::2])
    return {key: parse_value(key, text) for key, _, text in pairs}


AT_DEFAULTS = {"filter.name": "etvbf", "trigger.y": None, "model.P0": None}
HUGE = {"model.F": [[0.9]], "model.H": [[1]], "model.Q": 1e8, "model.R": 1e7}


@pytest.mark.parametrize(
    ("name", "plant", "filter_name"),
    [
        ("paper", SPRING, "etvbf"),
        ("paper", SPRING, "clset-kf"),
        *(
            pytest.param(*case, marks=pytest.mark.soak)
            for case in [
                ("paper", HUGE, "etvbf"),
                ("paper", STATIONS, "etvbf"),
                (MASSES, {}, "etvbf"),
                (PENDULUM, {"filter.r": None, "filter.q_bank": None}, "etvbf"),
            ]
        ),
    ],
)
def test_the_values_advised_for_a_plant_of_another_scale_come_near_known_noise(name, plant, filter_name):
    settings = plant | AT_DEFAULTS | {"filter.name": filter_name}
    followed = settings | scale_advice(name, settings)
    assert followed != settings
    assert scale_advice(name, followed) == {}
    advised, ideal = (
        scenarios.simulate(name, followed | more, trials=20) for more in ({}, {"filter.name": "known-noise"})
    )
    assert advised["rmse"] < 1.3 * ideal["rmse"]
    assert 0.15 < advised["send_rate"] < 0.7


def test_no_scale_is_advised_for_a_vehicle_for_a_chosen_guess_or_for_a_key_with_no_effect():
    assert scale_advice("paper", {"model.R": 1e-6}) == {}
    assert scale_advice("paper", SPRING) == {}
    assert "filter.r" not in scale_advice("paper", SPRING | AT_DEFAULTS | {"filter.r": 1000})
    assert scale_advice("paper", SPRING | {"trigger.y": 1e-3}).keys() == {"trigger.y"}


@pytest.mark.parametrize("more", [[], ["--sensors", 2]], ids=["one", "fleet"])
def test_a_plants_page_has_its_states_and_no_map_metres_or_vehicle(more, tmp_path):
    names = ["<i>$$a$$", "rate"]
    settings = [f"{key}={value}" for key, value in (SPRING | {"model.state_names": names}).items()]
    out = output_in_process("simulate", *sets(*settings), *more, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "RMSE of rate" in out
    assert "Error of rate" in page
    assert "Error of &lt;i&gt;$$a$$" in page
    visible = re.sub(r"<(script|style|pre).*?</\1>", "", page, flags=re.DOTALL)
    assert not re.findall(r"vehicle|\d m\b|\(m\)|Path|All paths", out + visible)


def test_the_guides_examples_run(tmp_path, monkeypatch):
    guide = (ROOT / "docs" / "plants.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", guide, re.DOTALL):
        (tmp_path / name).write_text(text, encoding="utf-8")
    lines = re.findall(r"```sh\netvbf (.*)\n", guide)
    at_defaults, *others = (summary(*shlex.split(line), "--trials", 2) for line in lines)
    assert all(flag in at_defaults["notes"][0] for flag in shlex.split(lines[1])[2:])
    assert all(each["position_rmse"] < 0.7 * at_defaults["position_rmse"] and not each["notes"] for each in others)
    assert others[0]["send_rate"] == pytest.approx(1 / 3, abs=0.1)
