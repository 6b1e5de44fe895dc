"""What the pages say. test_browser.py sees how they behave."""

import html
import math
import re
from html.parser import HTMLParser

import pytest

import scenarios
from common.logs.reading import read_run
from scenarios.results.noise_context import noise_context
from scenarios.results.pages import labels
from scenarios.results.pages.noise_plots import noise_charts
from scenarios.results.pages.session_plots import SessionPlots
from scenarios.results.pages.time_axis import TimeAxis
from scenarios.studies.experiments import EXPERIMENTS
from scenarios.studies.report import write_report
from scenarios.studies.simulation import simulate
from scenarios.studies.sweep.grid import parse_grid
from scenarios.studies.sweep.study import sweep
from tests.support import study_request, write_track


def text_on_page(folder, kind="answer"):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return html.unescape(" ".join(re.findall(f'<p class="{kind}">(.*?)</p>', page)))


def simulated_in(folder, *overrides, trials=1, **keywords):
    return simulate(study_request(folder, "steps=60", *overrides, trials=trials, **keywords)).summary


def swept_in(folder, values, grid, trials):
    return sweep(
        study_request(folder, *(f"{key}={value}" for key, value in values.items()), trials=trials), grid
    ).summary


def test_a_run_opens_with_its_own_figures_and_names_no_other_file(tmp_path):
    summary = simulated_in(tmp_path)
    assert f"sent {summary['send_rate']:.0%} of its samples" in text_on_page(tmp_path)
    assert f"{-summary['saving']:.0%} more bytes" in text_on_page(tmp_path)
    assert f"error was {summary['position_rmse']:.3g} m" in text_on_page(tmp_path)
    attributes, parser = [], HTMLParser()
    parser.handle_starttag = lambda _, found: attributes.extend(name for name, _ in found)
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert attributes.count("data-root-id") == 7
    assert not {"src", "href"} & set(attributes)


def test_an_error_that_is_not_against_the_truth_says_so(tmp_path):
    track = write_track(tmp_path / "track.csv", [(t, 10 * t + t % 3, t % 2) for t in range(60)])
    simulated_in(tmp_path / "out", track=track)
    assert "against a smoothed track" in text_on_page(tmp_path / "out")
    assert "no true positions" in text_on_page(tmp_path / "out", "caution")


def test_each_sensor_of_a_mixed_fleet_is_shown_with_its_own_settings(tmp_path):
    for name, setting in (("one", "trigger.y=0.25"), ("two", "trigger.kind=periodic")):
        simulated_in(tmp_path / name, setting)
        for file in (tmp_path / name).glob("*.[cj]s*"):
            text = re.sub(r'("sensor"|"name"):"sensor"', rf'\1:"{name}"', file.read_text(encoding="utf-8"))
            file.write_text(re.sub(r"\nsensor,", f"\n{name},", text), encoding="utf-8")
    write_report([tmp_path / "one", tmp_path / "two"], tmp_path, "two")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Trigger: every 2 steps." in page
    assert "All paths" in page
    assert "y = 0.25" not in page


def test_each_station_has_a_row_with_its_noise(tmp_path):
    (distance, _), (_, bearing) = simulated_in(tmp_path, name="radars")["stations"]["south"]["R"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f">{math.sqrt(distance):.3g} m and {math.degrees(math.sqrt(bearing)):.3g}°</td>" in page
    assert "Noise in bearing" in page
    assert text_on_page(tmp_path).startswith("3 stations sent")


@pytest.mark.usefixtures("no_figure_files")
def test_latency_leads_with_what_a_user_holds_and_explains_the_error_that_falls(tmp_path):
    grid = parse_grid(["link.delay=0.1,3"])._replace(topic=EXPERIMENTS["latency"].topic)
    (quick, slow) = swept_in(tmp_path, {"trigger.y": 0.0005, "link.jitter": 0.4}, grid, 10)
    assert slow["position_rmse"] < quick["position_rmse"]
    assert (
        f"each moment rises from {quick['position_rmse_now']:.3g} m to {slow['position_rmse_now']:.3g} m"
        in text_on_page(tmp_path)
    )
    assert "that is no gain" in text_on_page(tmp_path, "caution")


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_does_not_pass_chance_off_as_a_difference(tmp_path):
    swept_in(tmp_path, {"steps": 20}, parse_grid(["trigger.y=0.01,0.02", "seed=1,2"]), 25)
    assert text_on_page(tmp_path).endswith("The two cannot be told apart.")


@pytest.fixture
def figures(monkeypatch):
    """The Matplotlib figures that a study saves, by name. They are not rendered."""
    saved = {}

    def save(figure, target, **keywords):
        saved[getattr(target, "stem", None)] = figure

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", save)
    return saved


def leading_captions(folder):
    page = (folder / "report.html").read_text(encoding="utf-8").partition("<details>")[0]
    return re.findall("<figcaption>(.*?)</figcaption>", page)


def test_two_numeric_keys_give_a_heat_map_of_the_points(tmp_path, figures):
    grid = parse_grid(["trigger.y=0.1,0.001,0.01", "filter.r=10,100,500,2000"])
    points = swept_in(tmp_path, {"steps": 30}, grid, 3)
    cells = figures["position_rmse_map"].axes[0].images[0].get_array()
    errors = {tuple(point["point"].values()): point["position_rmse"] for point in points}
    assert cells.shape == (4, 3)
    assert (cells[0, 2], cells[3, 0]) == pytest.approx((errors[0.1, 10], errors[0.001, 2000]))
    assert f"highest, {max(errors.values()):.3g} m, with" in text_on_page(tmp_path)


def test_axes_suit_their_values_and_nees_has_its_honest_line(tmp_path, figures):
    swept_in(tmp_path, {"steps": 30}, parse_grid(["model.R=1,100,1e6"]), 3)
    error, traffic, nees = (figures[name].axes[0] for name in ("position_rmse", "wire_bytes", "nees"))
    assert (error.get_xscale(), error.get_yscale(), traffic.get_yscale()) == ("log", "log", "linear")
    assert list(nees.lines[-1].get_ydata()) == [4, 4]
    assert "mean_variance" in figures
    assert len(leading_captions(tmp_path)) == 3


def test_a_plot_that_would_be_flat_does_not_lead(tmp_path, figures):
    grid = parse_grid(["filter.q=0,0.1,1,10"])
    swept_in(tmp_path, {"steps": 30, "trigger.kind": "always", "filter.name": "clset-kf"}, grid, 3)
    assert not any("Bytes on the wire" in caption for caption in leading_captions(tmp_path))
    assert "The traffic stays at" in text_on_page(tmp_path)
    assert figures["nees"].axes[0].get_xscale() == "symlog"


@pytest.mark.parametrize(
    ("varied", "words"),
    [
        (
            ["trigger.y=0.0001,0.01", "filter.name=vbf,etvbf"],
            "filter etvbf, the position error falls .* error is higher .* different shares",
        ),
        (["filter.r=1,150,100000"], "The position error is lowest, .* when the first guess r .* is 150"),
        (["seed=1,2", "link.transport=tcp,udp"], "With UDP, the traffic is lower than with TCP"),
        (["trigger.radius=5,10"], "trigger.radius changed nothing"),
    ],
)
def test_a_sweeps_headline_gives_its_main_result(tmp_path, figures, varied, words):
    swept_in(tmp_path, {"steps": 40}, parse_grid(varied), 25)
    assert re.search(words, text_on_page(tmp_path) + text_on_page(tmp_path, "caution"))


def charts_of(folder, *overrides, **keywords):
    simulated_in(folder, *overrides, **keywords)
    run = read_run([folder])
    (log,) = run.sessions
    context = noise_context(log, run.estimator["filter"])
    return {chart.title: chart.plot for chart in noise_charts(log, TimeAxis(log), context)}


def dashed_lines(plot):
    return [line.data_source.data["y"] for line in plot.renderers if line.glyph.line_dash]


def test_learned_noises_are_plotted_beside_the_true_ones(tmp_path):
    charts = charts_of(tmp_path, "model.Q=6", "model.R=100", "model.Q_changes=[[30,5]]", "model.R_changes=[[20,4]]")
    assert dashed_lines(charts["Measurement noise"])[0].tolist() == [100] * 20 + [400] * 40
    assert dashed_lines(charts["Process noise"])[0].tolist() == [6] * 30 + [30] * 30
    legend = charts["Weights of the process noises"].legend[0]
    assert [item.label.value for item in legend.items] == ["Q = 1", "Q = 2", "Q = 3", "Q = 9", "Q = 10"]


def test_a_stations_true_noise_is_plotted_too(tmp_path):
    charts = charts_of(tmp_path, "stations.west.R_changes=[[30,4]]", name="radars")
    west, south, north = dashed_lines(charts["Noise in distance"])
    assert (west[0], west[-1], south[-1], north[-1]) == (10, 20, 5, 20)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("link.up.loss", 0.1, "packet loss on the uplink 10%"),
        ("estimator.replay", False, "late packets dropped"),
        ("filter.at", "sensor", "the filter on the sensor"),
        ("stations.west.y", 0.5, "trigger sensitivity y of station west 0.5"),
        ("stations.west.link.loss", 0.5, "packet loss of station west 50%"),
        ("stations.west.enabled", False, "station west off"),
        ("filter.options.gain", [1, 2], "setting filter.options.gain [1, 2]"),
    ],
)
def test_a_setting_in_words(key, value, words):
    assert labels.setting_in_words(key, value) == words


def test_no_error_is_drawn_where_the_estimator_published_nothing(tmp_path):
    simulated_in(tmp_path)
    lines = (tmp_path / "estimates.csv").read_text(encoding="utf-8").splitlines(keepends=True)
    (tmp_path / "estimates.csv").write_text("".join(lines[:21] + lines[41:]), encoding="utf-8")
    (log,) = read_run([tmp_path]).sessions
    (chart,) = (chart for chart in SessionPlots(log).charts() if chart.title.startswith("Error"))
    line = chart.plot.renderers[-1].data_source.data
    assert [time for time, error in zip(line["x"], line["y"], strict=True) if math.isnan(error)] == [21, 40]


def test_a_rate_is_plotted_and_quoted_as_it_was_reached(tmp_path, figures):
    points = swept_in(tmp_path, {"steps": 30}, parse_grid(["trigger.rate=0.1,0.3"]), 3)
    reached = [100 * point["send_rate"] for point in points]
    assert reached[0] > 20  # So short a run misses its target.
    for name in ("nees", "position_rmse_by_send_rate"):
        assert list(figures[name].axes[0].lines[0].get_xdata()) == pytest.approx(reached)
    assert f"sent goes from {reached[0]:.3g}% to {reached[1]:.3g}%" in text_on_page(tmp_path)


def test_figures_for_a_paper_fit_a_column_and_leave_out_a_missed_target(tmp_path, figures):
    name, periodic = "_a & $b$", {"trigger.kind": "periodic"}
    methods = {name: periodic, "Same": periodic, "Always": {"trigger.kind": "always"}}
    settings = {"steps": 20, "filter.name": "clset-kf"}
    grid = {"vary": {"model.R": [10, 99]}, "methods": methods, "match": {"send_rate": [0.25, 0.5]}}
    scenarios.sweep("paper", settings, 2, **grid, by_step=True, style="paper", out=tmp_path)
    figure = figures["position_rmse_by_send_rate"]
    texts, lines = figure.legends[0].get_texts(), figure.axes[0].lines
    assert (figure.get_figwidth(), {text.get_fontsize() for text in texts}) == (3.5, {8})
    assert [(text.get_text(), text.get_parse_math()) for text in texts[:2]] == [(name, False), ("Same", False)]
    assert [line.get_linestyle() for line in lines] == ["-", "--"] * 2
    assert lines[0].get_color() == lines[1].get_color() != lines[2].get_color()
    assert lines[0].get_marker() == lines[1].get_marker() != lines[2].get_marker()
    assert "position_rmse_by_step" in figures
    assert any(re.search("2 of the 12 points, at .* 10, .* 25%;", caption) for caption in leading_captions(tmp_path))
    assert any("over the same trials" in caption for caption in leading_captions(tmp_path))
    assert "is the same with Same as with" in text_on_page(tmp_path)
    assert "The target of 25% was not reached" in text_on_page(tmp_path, "caution")


@pytest.mark.usefixtures("no_figure_files")
def test_a_page_finds_a_small_difference_though_the_intervals_overlap(tmp_path):
    settings = {"trigger.y": 0.002, "link.up.loss": 0.5, "feedback.mode": "none"}
    methods = {"known-noise": {"filter.name": "known-noise"}, "ETVBF": {}}
    known, learned = scenarios.sweep("paper", settings, 150, methods=methods, out=tmp_path, workers=1)
    assert learned["intervals"]["position_rmse"][1] > known["intervals"]["position_rmse"][0]
    assert text_on_page(tmp_path).startswith("With ETVBF, the position error is lower than with known-noise")
