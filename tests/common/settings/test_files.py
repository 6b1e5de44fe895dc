import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from common.settings.files import built_in_scenarios, to_toml
from common.settings.keys import Scenario
from etvbf.checking import keys_of
from etvbf.errors import InputError
from tests.support import ROOT, scenario

TWO_STATES = ("model.F=[[1,1],[0,1]]", "model.H=[[1,0]]", "model.R=1")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["filter.r=[[0,0],[0,0]]"], "filter.r: must be positive definite"),
        (["filter.r=0"], "filter.r: must be positive"),
        (["model.R=[[1,2],[2,1]]"], "model.R: must be positive definite"),
        (["filter.r=[[1,0.5],[0,1]]"], "filter.r: must be symmetric"),
        (["filter.r=[[1,0],[0]]"], "filter.r: expected numbers, in rows of equal length"),
        (["trigger.y=0"], "trigger.y: must be positive"),
        (["trigger.y=-1"], "trigger.y: must be positive"),
        (["filter.rho=1.5"], "filter.rho: expected a number <= 1.0, got 1.5"),
        (["filter.rh0=0.9"], "filter.rh0: unknown key; did you mean filter.rho?"),
        (["rho=0.9"], "did you mean filter.rho?"),
        (["filter=3"], "filter: unknown key"),
        (["steps=ten"], "steps: expected a whole number, got 'ten'"),
        (["feedback.mode=often"], "feedback.mode: expected one of every-step, on-change, none"),
        (["filter.name=etvfb"], "did you mean etvbf?"),
        ([*TWO_STATES, "model.Q=[[0.1,0.1]]"], "model.Q: expected shape (2, 2), got (1, 2)"),
        ([*TWO_STATES], "model.Q: needed beside model.F"),
        ([*TWO_STATES, "model.Q=1", "model.x0=[1]"], "model.x0: expected shape (2,), got (1,)"),
        (["trigger.rate=0.2", "trigger.kind=periodic"], "trigger.rate, trigger.kind: a target rate cannot be combined"),
        (["trigger.rate=0.001"], "trigger.rate, trigger.max_silence: "),
        (["vehicle.kind=city", "filter.name=known-noise"], "filter.name, vehicle.kind: the filter known-noise"),
        (["format=99"], "from a later release"),
        (["link.preset=pigeon"], "link.preset: expected a built-in scenario"),
        (["trigger.kind=stochastik"], "did you mean stochastic?"),
        (["trigger.options.y=1"], "trigger.options.y: stochastic has no such option"),
        (["filter.options.fading=1"], "filter.options.fading: etvbf has no such option"),
        (["filter.options=1"], "filter.options: expected a table"),
        (["filter.name=a.py:A", "filter.options.fading=[nan]"], "filter.options.fading: expected a finite number"),
        (["steps"], "expected KEY=VALUE"),
    ],
)
def test_bad_settings_are_refused_by_name(overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        scenario(*overrides)


@pytest.mark.parametrize("key", [key for key, kind in keys_of(Scenario).items() if "float" in str(kind)])
@pytest.mark.parametrize("value", ["nan", "[nan]", "[[nan, 0], [0, nan]]", "inf"])
def test_nan_is_refused_anywhere(key, value):
    with pytest.raises(InputError, match="model." if key == "model.F" else re.escape(key)):
        scenario(f"{key}={value}")


def test_the_defaults_are_the_papers():
    assert scenario() == Scenario(steps=150)


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_written_scenario_reads_back_the_same(name, tmp_path):
    original = scenario("link.down.outages=[[5, 10]]", "model.P0=[[1,0,0,0],[0,2,0,0],[0,0,3,0],[0,0,0,4]]", name=name)
    (file := tmp_path / "again.toml").write_text(to_toml(original), encoding="utf-8")
    assert scenario(name=str(file)) == original


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(encoding, tmp_path):
    (file := tmp_path / "windows.toml").write_bytes("# café\r\nsteps = 150\r\n[filter]\r\nr = 9\r\n".encode(encoding))
    assert scenario(name=str(file)) == scenario("filter.r=9")


def test_a_track_in_a_file_is_found_beside_it_and_runs_to_its_end(tmp_path):
    (file := tmp_path / "drive.toml").write_text('[track]\nfile = "drive.csv"\n', encoding="utf-8")
    assert scenario(name=str(file)).track.file == str(tmp_path / "drive.csv")
    assert scenario(track="drive.csv").steps is None
    assert scenario("steps=20", track="drive.csv").steps == 20


def test_code_in_a_file_is_found_beside_it_with_its_options_and_is_not_run(tmp_path):
    (tmp_path / "own.py").write_text("raise SystemExit", encoding="utf-8")
    (file := tmp_path / "own.toml").write_text(
        'filter.name = "own.py:F"\ntrigger = {kind = "own.py:T", options.n = 2}', encoding="utf-8"
    )
    original = scenario("filter.options.fading=1.5", "trigger.options.words=['a', 'b']", name=str(file))
    assert (original.filter.name, original.trigger.kind) == (str(tmp_path / "own.py:F"), str(tmp_path / "own.py:T"))
    assert (original.filter.options, original.trigger.options) == ({"fading": 1.5}, {"n": 2, "words": ["a", "b"]})
    (elsewhere := tmp_path / "results").mkdir()
    (elsewhere / "scenario.toml").write_text(to_toml(original), encoding="utf-8")
    assert scenario(name=str(elsewhere / "scenario.toml")) == original
    assert scenario("trigger.kind=own.py:T").trigger.kind == str(Path.cwd() / "own.py:T")


def test_text_keys_stay_text():
    assert scenario("track.vehicle=0471").track.vehicle == "0471"


def test_a_filter_with_no_trigger_implies_always():
    assert scenario("filter.name=vbakf").trigger.kind == "always"


def test_a_preset_gives_its_link_and_yields_to_other_keys():
    link = scenario("link.preset=satellite", "link.loss=0.5").link
    assert link == msgspec.structs.replace(scenario(name="satellite").link, loss=0.5)


def test_every_key_is_documented():
    docs = (ROOT / "docs/scenarios.md").read_text(encoding="utf-8") + (ROOT / "docs/tracks.md").read_text(
        encoding="utf-8"
    )
    own_keys = [key for key in keys_of(Scenario) if not key.startswith(("link.up.", "link.down."))]
    own_keys = [key for key in own_keys if not key.endswith(".options")]
    assert [key for key in own_keys if f"`{key}`" not in docs] == []
    assert tomllib.loads(to_toml(scenario()))["format"] == 1
