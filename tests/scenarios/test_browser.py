"""The pages in a real browser: `make test-browser`."""

import base64
import json
import os
import re
import signal

import psutil
import pytest

from common.words import number
from tests.support import PATIENCE, ended, estimator, etvbf, free_address, sets, started, wait_for
from tests.watching import MARKUP, chromium, message, watch, watched_publisher

pytestmark = pytest.mark.browser

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
BLANK_TILE = base64.b64decode("R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw==")


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens a page. Whatever it asks of another address is noted in `outside`, and answered without leaving here."""
    pages, errors = [], []

    def visit(url, **device):
        pages.append(page := browser.new_page(**device))
        page.outside = []
        page.set_default_timeout(1000 * PATIENCE)

        def intercept(route):
            page.outside.append(route.request.url)
            route.fulfill(body=BLANK_TILE, content_type="image/gif", headers={"Access-Control-Allow-Origin": "*"})

        page.route(lambda asked: not asked.startswith(url), intercept)
        page.on("pageerror", lambda error: errors.append(error))
        # A request that the page's own policy stopped shows only here.
        page.on("console", lambda line: errors.append(line.text) if "Content Security Policy" in line.text else None)
        page.goto(url)
        wait_for(lambda: page.evaluate("!window.Bokeh || Bokeh.documents[0]?.is_idle"))
        return page

    yield visit
    for page in pages:
        page.close()
    assert errors == []


def of_model(page, name, expression):
    return page.evaluate(f"(name) => Bokeh.documents[0].get_model_by_name(name).{expression}", name)


def on_screen(page, plot, x, y):
    return page.evaluate(
        """([name, x, y]) => {
            const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(name));
            view.el.scrollIntoView();
            const {left, top} = view.el.getBoundingClientRect();
            return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)];
        }""",
        [plot, x, y],
    )


def width_of(page, plot):
    return of_model(page, plot, "x_range.end") - of_model(page, plot, "x_range.start")


def is_all_text(page):
    return MARKUP in page.inner_text("body") and not page.locator("b, img[src=x]").count() and page.title() != "1"


def fits(page):
    """Nothing runs off the side, and nothing hides in a box that scrolls."""
    return page.evaluate(
        """document.documentElement.scrollWidth <= screen.width && [...document.querySelectorAll("body *")].every(
            (element) => !/auto|scroll/.test(getComputedStyle(element).overflow))"""
    )


def test_vehicles_of_a_real_estimator_appear_and_move(visit, tmp_path):
    address = free_address()
    with estimator(tmp_path, "--publish", address) as node, watch(address) as process:
        page = visit(process.url)
        page.get_by_text("No sensor has reported yet.").wait_for()
        options = ["--name", MARKUP, "--sensors", 3, "--speed", 10, "--out", tmp_path, *sets("steps=10000")]
        with started("sensor", "--connect", node.address, *options):
            page.get_by_text("3 vehicles are live. So far the traffic is").wait_for()
            first = of_model(page, "plane vehicles", "data.x")
            wait_for(lambda: not set(first) & set(of_model(page, "plane vehicles", "data.x")))
            wait_for(lambda: of_model(page, "plane flashes", "data.x"))
            assert min(of_model(page, "plane circles", "data.radius")) > 0
        process.terminate()
        ended(process)
        page.get_by_text("etvbf watch has ended").wait_for()
        assert len(of_model(page, "plane vehicles", "data.x")) == 3
    assert page.outside == []


def test_a_click_gives_the_detail_and_a_name_stays_text(visit):
    with watched_publisher() as (publisher, process):
        publisher.send_multipart(message("other", x=[0, 0]))
        publisher.send_multipart(message(MARKUP, x=[300, 200], speed=12.5))
        page = visit(process.url)
        wait_for(lambda: width_of(page, "plane") and width_of(page, "plane") > 300)
        page.mouse.click(*on_screen(page, "plane", 300, 200))
        page.get_by_text("12.5 m/s").wait_for()
        assert page.inner_text("#chosen") == MARKUP
        assert is_all_text(page)

        whole = width_of(page, "plane")
        page.mouse.wheel(0, -300)
        wait_for(lambda: width_of(page, "plane") < whole)
        page.get_by_title("Reset").first.click()
        publisher.send_multipart(message("other", step=2, x=[-5000, 0]))
        wait_for(lambda: width_of(page, "plane") > 5300)  # It follows the fleet again.

        page.fill("#search", "oth")
        wait_for(lambda: page.locator("#listed button").all_inner_texts() == ["other"])
        phone = visit(process.url, **PHONE)
        phone.get_by_role("button", name="onerror").click()
        phone.get_by_text("12.5 m/s").wait_for()
        assert fits(phone)


@pytest.mark.parametrize("options", [[], ["--tiles", "http://127.0.0.1:9/tiles/{z}/{x}/{y}.png"]])
def test_tiles_are_fetched_only_when_asked_for(visit, options):
    with watched_publisher(*options) as (publisher, process):
        publisher.send_multipart(message(latitude=48.1, longitude=11.5))
        page = visit(process.url)
        wait_for(lambda: (of_model(page, "earth", "x_range.start") or 0) > 1e6)
        if options:
            wait_for(lambda: page.evaluate("true") and page.outside)
        assert {url.partition("/tiles/")[0] for url in page.outside} == ({"http://127.0.0.1:9"} if options else set())


def test_a_report_zooms_offline_and_a_name_stays_text(visit, tmp_path):
    with estimator(tmp_path, "--once") as node:
        etvbf("sensor", "--connect", node.address, "--name", MARKUP, "--sensors", 2, "--speed", 100, "--out", tmp_path)
        ended(node)
    etvbf("report", tmp_path)
    page = visit((tmp_path / "report.html").as_uri())
    x, y = (of_model(page, "fleet", f"renderers[0].data_source.data.{axis}[0][100]") for axis in ("xs", "ys"))
    page.mouse.move(*on_screen(page, "fleet", x, y))
    page.locator(".bk-tooltip-row-value", has_text=MARKUP).first.wait_for()
    assert is_all_text(page)
    whole, top = width_of(page, "error"), of_model(page, "error", "y_range.end")
    page.mouse.move(*on_screen(page, "error", 40, 0.8 * top))
    page.mouse.down()
    page.mouse.move(*on_screen(page, "error", 70, 0.2 * top), steps=5)
    page.mouse.up()
    wait_for(lambda: width_of(page, "error") < whole / 3)
    assert page.outside == []


@pytest.mark.parametrize(
    "command",
    [
        ["simulate"],
        ["simulate", "radars"],
        ["simulate", "radars", "--trials", 5],
        ["run", "--sensors", 3, "--speed", 50],
        ["experiment", "latency", "--trials", 2],
        ["compare", "--quick"],
        ["paper", "--quick"],
    ],
    ids=lambda command: " ".join(map(str, command)),
)
def test_each_page_opens_with_its_answer_and_fits_a_phone(visit, tmp_path, command):
    etvbf(*command, *sets("steps=30"), "--out", tmp_path)
    page = visit((tmp_path / "report.html").as_uri(), **PHONE)
    assert page.locator(".alarm, .answer").first.bounding_box()["y"] < 200
    assert "simulated vehicle" in page.inner_text(".ran-on")
    assert fits(page)
    assert page.outside == []


@pytest.mark.parametrize("is_hidden", [False, True])
def test_after_ctrl_c_the_live_page_has_the_figures_of_the_report(visit, tmp_path, is_hidden):
    options = ["--sensors", 3, "--speed", 5, "--watch", "--out", tmp_path, *sets("steps=10000", "link.loss=0.1")]
    with started("run", "city", *options, env=os.environ | {"BROWSER": "true"}) as run:
        page = visit(next(line for line in run.stderr if line.startswith("Live page: ")).split()[-1])
        page.get_by_text("3 vehicles are live. So far the traffic is").wait_for()
        if is_hidden:  # A hidden tab paints nothing, so it asks for no frames.
            page.evaluate("held = []; paint = requestAnimationFrame; requestAnimationFrame = (f) => held.push(f); null")
        run.send_signal(signal.SIGINT)
        ended(run)
    if is_hidden:
        page.evaluate("requestAnimationFrame = paint; held.forEach((callback) => requestAnimationFrame(callback))")
    page.get_by_text(str(tmp_path / "report.html")).wait_for()
    summary = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    shown = dict(zip(*(page.locator(f"#highlights {tag}").all_inner_texts() for tag in ("dt", "dd")), strict=True))
    assert shown["Traffic, both ways"] == f"{number(summary['wire_bytes'] / 1000)} kB"
    assert shown["Sending every sample"] == f"{number(summary['baseline_wire_bytes'] / 1000)} kB"
    assert shown["Saving"] == f"{summary['saving']:.0%}"
    assert shown["Samples sent"] == f"{summary['send_rate']:.0%}"
    assert shown["Lost, and late"] == f"{summary['lost']} and {summary['late']}"
    assert of_model(page, "bytes", "data.used.at(-1)") == summary["compared_wire_bytes"] / 1000
    assert page.inner_text("#answer").startswith("The run is over.")
    assert page.locator("#trouble").is_hidden()


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_killed_sensor_is_shown_as_lost_and_stays_where_it_was(visit, tmp_path, transport):
    address = free_address()
    with (
        estimator(tmp_path, "--publish", address, bind=f"{transport}://127.0.0.1:*") as node,
        watch(address) as process,
    ):
        page = visit(process.url)
        with started("sensor", "--connect", node.address, "--speed", 10, "--out", tmp_path, *sets("steps=10000")):
            page.get_by_text("1 vehicle is live. So far").wait_for()
            page.get_by_role("button", name="sensor").click()
        page.get_by_text("0 vehicles are live, and 1 is lost.").wait_for()
        page.locator("#facts").get_by_text("Saving").wait_for()
        place, facts = of_model(page, "plane vehicles", "data.x"), page.inner_text("#facts")
        wait_for(lambda: page.inner_text("#facts").split()[1] != facts.split()[1])  # The estimator is at a later step.
        assert of_model(page, "plane vehicles", "data.x") == place

        node.terminate()
        closing = ended(node)[0]
        page.get_by_text("The run is over.").wait_for()
        wire_bytes = int(re.search(r"Wire bytes \(estimator\) +([\d,]+)", closing)[1].replace(",", ""))
        assert page.inner_text("#highlights dd") == f"{number(wire_bytes / 1000)} kB"


def test_a_page_whose_server_hangs_says_so(visit):
    with watched_publisher() as (publisher, process):
        publisher.send_multipart(message())
        page = visit(process.url)
        page.get_by_text("1 vehicle is live").wait_for()
        psutil.Process(process.pid).suspend()
        page.get_by_text("etvbf watch does not answer").wait_for()
        psutil.Process(process.pid).resume()
        page.locator("#trouble").wait_for(state="hidden")
