"""A key changes the result, or gets a note, or is refused. The manual's table of what works with what is true."""

import functools

import hypothesis
import pytest
from hypothesis import strategies as st

from common.settings import rules
from common.settings.checks import key_notes, unsupported_keys
from common.settings.files import built_in_scenarios, read_values, resolve, to_toml
from common.settings.keys import Scenario
from etvbf import read_track
from etvbf.checking import keys_of
from etvbf.errors import InputError
from scenarios.engines.virtual import run_fleet_in_memory
from scenarios.results.scoring import fleet_statistics, score
from tests.support import ROOT, output_in_process, scenario, sets, summary

INPUTS = ROOT / "tests" / "inputs"
TRACK = INPUTS / "walk_spike.csv"

BASES = {
    "paper": ("paper", "trigger.y=0.002"),
    "lossy": ("paper", "trigger.y=0.002", "link.loss=0.3", "link.delay=0.7", "link.jitter=0.6"),
    "no feedback": ("paper", "filter.name=clset-kf", "feedback.mode=none", "trigger.y=0.002"),
    "periodic": ("paper", "filter.name=known-noise", "trigger.kind=periodic"),
    "every sample": ("paper", "filter.name=vbakf"),
    "send-on-delta": ("paper", "trigger.kind=threshold", "trigger.radius=60", "trigger.reference=last-sent"),
    "own model": ("paper", "model.F=[[0.9]]", "model.H=[[1]]", "model.Q=9", "model.R=100", "trigger.y=0.002"),
    "city": ("city",),
    "track": ("paper", f"track.file={TRACK}", "filter.name=imm", "trigger.kind=threshold"),
    "radio": ("lora", "sensors=3", "link.bitrate=900", "trigger.radius=3"),
    "stations": ("radars",),
    "loop": ("reactor", "link.loss=0.3", "link.delay=0.03", "link.jitter=0.03"),
}
# Each value is far enough from the usual one to show in a short run, wherever the key applies at all.
LINK_CHANGES = {
    "loss": 0.5,
    "burst": 9,
    "delay": 2.2,
    "jitter": 1.5,
    "duplicate": 0.9,
    "outages": [[0, 20]],
    "stalls": [[0, 20]],
    "delay_changes": [[0, 3]],
    "gilbert_elliott": [0.5, 0.1, 0.9, 0],
    "trace": str(INPUTS / "ping_linux.txt"),
    "bitrate": 300,
    "packet_time": 0.7,
    "header_bytes": 200,
    "queue": 0,
    "queue_policy": "newest",
    "duty_cycle": 0.01,
}
CHANGES = {
    "seed": 7,
    "steps": 30,
    "sensors": 2,
    "model.period": 0.5,
    "model.F": [[0.5]],
    "model.H": [[2]],
    "model.A": [[-0.5]],
    "model.B": [[0], [0], [1], [1]],
    "model.position": [0],
    "model.f": "turn",
    "model.h": "range",
    "model.x0": [5, 5, 1, 1],
    "model.P0": 7,
    "model.Q": 30,
    "model.R": 30,
    "model.Q_swing": 0.9,
    "model.R_swing": 0.9,
    "model.swing_steps": 10,
    "model.Q_changes": [[10, 9]],
    "model.R_changes": [[1000, 9]],
    "model.Q_outliers": [0.3, 50],
    "model.R_outliers": [0.3, 50],
    "model.shared_error": 20,
    "vehicle.kind": "city",
    "track.file": str(INPUTS / "flight.csv"),
    "track.period": 2,
    "filter.name": "vbf",
    "filter.at": "sensor",
    "filter.r": 20,
    "filter.r_dof": 50,
    "filter.rho": 0.8,
    "filter.q": 40,
    "filter.q_bank": [20, 40],
    "filter.bank_dof": 50,
    "filter.bank_prior": [9, 1, 1, 1, 1],
    "filter.tau": 20,
    "filter.tolerance": 0.1,
    "filter.max_iterations": 1,
    "filter.options.gain": 1,
    "trigger.kind": "tracker",
    "trigger.reference": "zero",
    "trigger.y": 0.0003,
    "trigger.radius": 25,
    "trigger.every": 5,
    "trigger.rate": 0.1,
    "trigger.max_silence": 1,
    "trigger.options.distance": 5,
    "feedback.mode": "on-change",
    "feedback.lookahead": 7,
    "feedback.gain": [[0.3, 0], [0, 0.3], [0.1, 0], [0, 0.1]],
    "control.W": 5,
    "control.U": 5,
    "control.K": [[0.3, 0.3, 0.3, 0.3], [-1.5, 0, -1, 0.5]],
    "control.law": "numpy:no_such_law",
    "control.fallback": "hold",
    "control.horizon": 3,
    "control.limit": 0.1,
    "delivery.compact": True,
    "delivery.acknowledge": True,
    "delivery.backoff": False,
    "delivery.backfill": 50,
    "estimator.mixture": False,
    "estimator.replay": False,
    "estimator.replay_window": 1,
    "estimator.drop_after": 1,
    "estimator.gather": 0,
    "estimator.expect_loss": True,
    "link.preset": "radio",
    "link.transport": "udp",
    "link.sharing": "queue",
    "link.reply_after": 2.0,
    **{f"link.{way}{key}": value for key, value in LINK_CHANGES.items() for way in ("", "up.", "down.")},
    "stations.south.H": [[0, 0, 1, 0]],
    "stations.north.y": 0.5,
    "stations.north.r": 5,
    "stations.north.R": 5,
    "stations.north.R_changes": [[5, 9]],
    "stations.north.at": [0, 900],
    "stations.north.height": 900,
    "stations.north.angles": [0],
    "stations.north.bias": 50,
    "stations.north.enabled": False,
    "stations.north.link.queue": 1,
    "stations.north.link.up.loss": 0.5,
    "stations.north.trigger.radius": 3,
}


def values_of(base, settings):
    name, *overrides = BASES[base]
    return read_values(name, ["steps=60", *overrides], settings=settings)


def notes_of(values, support=rules.SIMULATION):
    return key_notes(values, support, resolve(values))


def simulate(settings):
    logs, link = run_fleet_in_memory(settings, 0)
    return fleet_statistics(list(map(score, logs)), 1.0, [link]) | {"link": link.counts}


@functools.cache
def result_of(base):
    return simulate(resolve(values_of(base, {})))


def without_greeting(stats):
    """A hello states some keys that do nothing, which costs a few bytes."""
    return {key: value for key, value in stats.items() if "bytes" not in key and key != "compared"}


def check(base, key):
    value = CHANGES[key]
    if key in ("delivery.compact", "estimator.expect_loss") and base in ("radio", "lossy", "loop"):
        value = base != "radio" and key == "delivery.compact"  # These keys' defaults depend on the scenario.
    if (base, key) == ("radio", "link.down.queue_policy"):
        return  # It acts only when two replies to one sensor wait at once, which receipts seldom do.
    values = values_of(base, {key: value})
    try:
        changed = resolve(values, rules.SIMULATION)
        result = simulate(changed)
    except InputError:
        return
    notes = [note for note in notes_of(values) if note.startswith(f"{key} ")]
    if any("no effect" in note for note in notes):
        assert without_greeting(result) == without_greeting(result_of(base)), "the note is not true"
    elif not notes and changed != resolve(values_of(base, {})):
        assert result != result_of(base), "the key is ignored with no note"


def test_every_key_has_a_change_to_try():
    # The readers' own tests cover the keys that name a track's columns and units.
    keys = {key for key in keys_of(Scenario) if not key.startswith("track.")} - {"format", "stations"}
    keys.remove("model.state_names")  # It changes only labels.
    assert keys <= {key.partition(".options.")[0] + ".options" * (".options." in key) for key in CHANGES}


@hypothesis.settings(max_examples=80)
@hypothesis.given(st.sampled_from(list(BASES)), st.sampled_from(list(CHANGES)))
def test_a_changed_key_changes_the_result_or_gets_a_note_or_is_refused(base, key):
    check(base, key)


@pytest.mark.soak
@pytest.mark.parametrize("base", BASES)
def test_that_holds_for_every_key(base):
    for key in CHANGES:
        check(base, key)


@pytest.mark.parametrize(
    ("name", "override", "words"),
    [
        ("paper", "link.sharing=aloha", "link.bitrate"),
        ("paper", "link.queue=1000", "link.bitrate"),
        ("paper", "link.duty_cycle=0.01", "link.bitrate"),
        ("paper", "link.up.queue_policy=newest", "link.bitrate"),
        ("paper", "link.header_bytes=13", "link.bitrate"),
        ("paper", "delivery.backoff=true", "delivery.acknowledge"),
        ("city", "model.Q=4", "its own noise"),
        ("paper", "model.Q_changes=[[10, 2], [150, 9]]", "the run ends before"),
        ("radars", "stations.west.link.up.burst=4", "link.loss"),
        ("lora", "trigger.y=0.1", "trigger.radius"),
    ],
)
def test_a_note_names_the_key_and_says_why(name, override, words, tmp_path):
    (note,) = summary("simulate", name, *sets(override, "steps=20"), "--trials", 2, "--out", tmp_path)["notes"]
    assert note.startswith(override.partition("=")[0] + " has ")
    assert words in note


def test_a_note_is_on_the_terminal_and_on_the_page(tmp_path):
    out = output_in_process("simulate", *sets("trigger.radius=3", "steps=20"), "--out", tmp_path)
    note = "trigger.radius has no effect: only the trigger threshold uses it."
    assert f"Note: {note}" in out
    assert note in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_built_in_scenario_gets_no_note_nor_does_the_file_that_a_run_writes_of_it(name, tmp_path):
    assert notes_of(read_values(name, ["trigger.kind=threshold"])) == []
    (file := tmp_path / "scenario.toml").write_text(to_toml(scenario(name=name)), encoding="utf-8")
    # The plants also scale these two keys, for those who choose another filter or trigger.
    spare = ["filter.q", "trigger.radius"] if scenario(name=name).model.B else []
    assert [note.split()[0] for note in notes_of(read_values(str(file)))] == spare


def test_a_key_in_the_users_own_file_gets_a_note(tmp_path):
    (file := tmp_path / "mine.toml").write_text("[[stations]]\nname = 'a'\nkind = 'bearing'\nheight = 3\n", "utf-8")
    assert notes_of(read_values(str(file))) == ["stations.a.height has no effect: only a range depends on it."]


def test_a_node_notes_a_typed_key_of_another_node_but_takes_a_shared_file(tmp_path):
    (file := tmp_path / "both.toml").write_text("trigger.y = 0.1\nfilter.name = 'imm'\n", encoding="utf-8")
    for support, key in (
        (rules.ESTIMATOR, "trigger.y=0.2"),
        (rules.SENSOR, "filter.name=clset-kf"),
        (rules.RELAY, "steps=9"),
    ):
        assert notes_of(read_values(str(file)), support) == []
        (note,) = notes_of(read_values(str(file), [key]), support)
        assert note.startswith(key.partition("=")[0])


@pytest.mark.parametrize("values", [read_values("paper", ["link.loss=0.1"]), read_values("cellular")])
def test_a_live_sensor_says_that_loss_needs_a_relay(values):
    (note,) = notes_of(values, rules.SENSOR)
    assert note.startswith("link.loss")
    assert "etvbf link" in note


@pytest.mark.parametrize(
    ("support", "overrides", "names"),
    [
        (rules.COMPARE, ["model.f=turn"], "model.f"),
        (rules.CAPACITY, ["model.h=range"], "model.h"),
        (rules.NOISE, [f"track.file={TRACK}"], "track.file (--track)"),
        (rules.LIVE, ["filter.name=known-noise"], "filter.name"),
        (rules.SIMULATION, ["model.f=turn", "feedback.mode=none"], "model.f, feedback.mode"),
        (rules.SIMULATION, ["filter.at=sensor", "trigger.kind=periodic"], "filter.at, trigger.kind"),
    ],
)
def test_a_refusal_names_the_keys_that_the_user_typed(support, overrides, names):
    with pytest.raises(InputError) as refusal:
        resolve(read_values("paper", overrides), support)
    assert str(refusal.value).startswith(f"{names}: ")


def test_a_key_that_the_compiled_engine_does_not_list_runs_in_virtual_time():
    known = {"steps": None, "trigger.y": None, "trigger.kind": ["threshold"]}
    assert unsupported_keys(scenario("trigger.y=0.1", "trigger.radius=3"), known) == []
    assert unsupported_keys(scenario("trigger.kind=periodic", "model.Q=3"), known) == ["model.Q", "trigger.kind"]


def works_with_table():
    rows = ["| This | Does not work with | Is refused by |", "|---|---|---|"]
    for feature in dict.fromkeys([*rules.FEATURES, *(conflict.feature for conflict in rules.CONFLICTS)]):
        others = [other.words for rule in rules.CONFLICTS if rule.feature is feature for other in rule.others]
        refusing = [own.name for own in rules.SUPPORTS if feature in rules.FEATURES and feature not in own.features]
        words = feature.words[0].upper() + feature.words[1:]
        rows.append(f"| {words} | {'; '.join(others) or '–'} | {', '.join(refusing) or '–'} |")
    return "\n".join(rows)


def test_the_manuals_table_of_what_works_with_what_follows_the_rules():
    table = works_with_table()
    assert table in (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8"), table


def test_a_report_notes_a_lossy_link_that_no_relay_applied(tmp_path):
    output_in_process("simulate", *sets("steps=20"), "--out", tmp_path)
    (tmp_path / "link.jsonl").unlink()
    (tmp_path / "scenario.toml").write_text(to_toml(scenario("steps=20", "link.loss=0.5")), encoding="utf-8")
    (note,) = summary("report", tmp_path)["notes"]
    assert note.startswith("No relay left a log here. link.loss")


@pytest.mark.parametrize("name", ["drive.gpx", "drive.nmea", "drive.csv"])
def test_a_track_key_that_the_file_does_not_need_gets_a_note(name):
    path = ROOT / "tests" / "etvbf" / "tracks" / "samples" / name
    assert read_track(path).notes == []
    (note,) = read_track(path, time_unit="ms").notes
    assert note.startswith("track.time_unit has no effect")
