"""`make test-browser`: the report in Chromium, which is found on the PATH or through $CHROMIUM.

With $VIEWS set to a folder, a picture of each page at each width is left there.
"""

import os
import re
import shutil
from pathlib import Path

import herds
import numpy as np
import pandas as pd
import pytest
import walks
from playwright.sync_api import sync_playwright

from jaxvbs._cli import runtime
from jaxvbs._cli.main import main

NAME = "</script><img src=x onerror=alert(1)><a href='b'>link</a>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
SCREENS = {
    "desktop": {"viewport": {"width": 1200, "height": 900}, "timezone_id": "Asia/Tokyo"},
    "phone": {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True},
}
K, NOISE = np.arange(600), np.random.default_rng(0).normal(size=(4, 600))


def jobs():
    walk, _ = walks.walk()
    walk.loc[200, "lat"] += 0.001
    places = [(48.1 + 0.004 * i, 11.6) for i in range(11)]
    herd = [
        walks.walk(i, origin=o)[0].assign(id=f"deer {i}")
        for i, o in enumerate([(-34, 151), *places])
    ]
    herd[6]["id"] = NAME
    herd = [table.assign(accuracy=40 if i == 5 else 4) for i, table in enumerate(herd)]
    sensors = {
        "temp (°C)": 20 + np.sin(K / 50) + NOISE[0] / 10,
        "pressure_Pa": 1e5 + K + 30 * NOISE[1],
    }
    sensors |= {
        "battery [V]": 3.7 - K / 5e3 + NOISE[2] / 200,
        "heading": (2 * K + 3 * NOISE[3]) % 360,
    }
    clock = pd.date_range("2024-10-27 00:00", periods=600, freq="15s", tz="UTC").tz_convert(
        "Europe/Oslo"
    )
    gap = np.where((K > 299) & (K < 380), np.nan, 1)
    paused = walk.copy()
    paused.loc[300:, "time"] += pd.Timedelta(hours=1)
    paused.loc[450:489, ["lat", "lon"]] = np.nan
    loud = np.where((K >= 400) & (K < 480), 5, 1)
    two_columns = {"t": K, "x": K / 9 + loud * NOISE[0], "y": 30 * np.sin(K / 60) + loud * NOISE[1]}
    return {
        "pause": (paused,),
        "log": (pd.DataFrame(two_columns), "--forecast", "4"),
        "faults": (herds.herd(a3="zeros", a7="random", a9="outliers", a10="three"), "--by", "id"),
        "example": (pd.read_csv(Path(__file__).parents[1] / "examples/track.csv"),),
        "walk": (walk.assign(time=walk["time"].dt.tz_convert("Etc/GMT-2")), "--forecast", "30"),
        "herd": (pd.concat([*herd, walk[:1].assign(id="alone")]), "--by", "id"),
        "sensors": (
            pd.DataFrame({"time": clock.tz_localize(None), **sensors}),
            "--time-zone",
            "Europe/Oslo",
        ),
        "gap": (
            pd.DataFrame(
                {"time": walk["time"].dt.time, "x": gap * (np.sin(K / 40) + NOISE[0] / 10)}
            ).dropna(),
        ),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = Path(os.environ.get("VIEWS") or tmp_path_factory.mktemp("reports")).absolute()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime, "start_jax", lambda: None)
        for name, (table, *options) in jobs().items():
            table.to_csv(path := folder / f"<{name}>.csv", index=False)
            outputs = ["--report", f"{folder / name}.html", "--plot", f"{folder / name}.png"]
            assert main(["smooth", str(path), *outputs, *options]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        yield (browser := playwright.chromium.launch(executable_path=chromium, args=QUIET))
        browser.close()


@pytest.fixture(params=SCREENS)
def opened(request, folder, browser):
    """Opens a page, which must cause no error, dialogue or request, and must fit the screen."""
    context, events = browser.new_context(offline=True, **SCREENS[request.param]), []
    page = context.new_page()
    page.on("request", lambda sent: sent.is_navigation_request() or events.append(sent.url))
    page.on("console", lambda message: message.type != "error" or events.append(message.text))
    page.on("pageerror", lambda error: events.append(error))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))

    def visit(name, before=""):
        page.add_init_script(before)
        page.goto((folder / f"{name}.html").as_uri())
        page.wait_for_selector(".noise .js-line", state="attached")
        if "VIEWS" in os.environ:
            page.screenshot(path=folder / f"{name}-{request.param}.png", full_page=True)
        width = page.viewport_size["width"]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".series .nsewdrag").first.bounding_box()["width"] > 0.72 * width
        return page

    yield visit
    context.close()
    assert not events


def trace(page, plot, name, nth=0):
    return page.locator(plot).nth(nth).evaluate(f"plot => plot.data.find(t => t.name == '{name}')")


def mean_speed(page):
    return float(re.search(r"a mean of ([\d.]+) m/s", page.inner_text("dl"))[1])


def test_it_opens_with_plain_answers_and_can_send_nothing(opened):
    page = opened("example")
    answers = page.inner_text("dl")
    for words in ("What was done", "typically off by", "should be off by", "How far to trust it"):
        assert words in answers
    assert not [word for word in ("residual", "white", "sweep", "margin") if word in answers]
    buttons = page.locator(".path .modebar-btn").evaluate_all(
        "all => all.map(b => b.dataset.title)"
    )
    assert len(buttons) == 4
    assert not [title for title in buttons if "share" in title.lower() or "cloud" in title.lower()]


def test_the_band_widens_in_a_gap_on_times_of_day(opened):
    page = opened("gap")
    band = trace(page, ".series", "band")
    widths = pd.Series(band["y"], band["x"]).dropna().groupby(level=0).agg(np.ptp)
    widest = widths.idxmax()
    assert widths.max() > 5 * widths.median()
    assert "08:05:30" < widest[11:] < "08:05:50"
    assert page.locator(".series .xtick").first.text_content().startswith("08:0")


def test_a_walk_has_its_length_clock_ends_and_forecast(opened):
    page = opened("walk")
    assert "in 9.98 min" in page.inner_text("dl")
    assert mean_speed(page) == pytest.approx(1.4, rel=0.015)
    assert page.locator(".series .xtitle").first.text_content() == "time (UTC+02:00)"
    assert page.locator(".series .xtick").first.text_content().startswith("10:0")
    assert page.locator(".path .textpoint").all_text_contents() == ["start", "end"]
    assert len(trace(page, ".path", "forecast")["x"]) == 31
    assert len(trace(page, ".path", "outlier")["x"]) == 1

    point = page.locator(".path .point").nth(300)
    point.scroll_into_view_if_needed()
    box = point.bounding_box()
    touch = page.viewport_size["width"] < 600
    (page.touchscreen.tap if touch else page.mouse.move)(box["x"] + 1, box["y"] + 1)
    told = page.locator(".path .hovertext").text_content()
    for words in ("2024-06-01 10:0", "48.", "°, 11.", "±", "measured", "speed"):
        assert words in told


def test_a_swipe_scrolls_and_a_drag_zooms_all_series(opened):
    page = opened("walk")
    plot = page.locator(".series").first
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def span():
        axis = "plot._fullLayout.xaxis"
        return page.locator(".noise").evaluate(
            f"plot => {axis}.r2l({axis}.range[1]) - {axis}.r2l({axis}.range[0])"
        )

    before, top = span(), page.evaluate("scrollY")
    if page.viewport_size["width"] < 600:
        session = page.context.new_cdp_session(page)
        for kind, moved in [("Start", 0), *(("Move", 20 * i) for i in range(1, 8))]:
            session.send(
                "Input.dispatchTouchEvent",
                {"type": f"touch{kind}", "touchPoints": [{"x": x, "y": y - moved}]},
            )
        page.wait_for_function(f"scrollY > {top + 50}")
        assert span() == before
        return
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y + 40, steps=5)
    page.mouse.up()
    page.wait_for_timeout(500)
    assert span() < before / 2


def test_any_of_twelve_animals_on_its_own(opened):
    page = opened("herd")
    assert page.inner_text("h1") == "<herd>.csv"
    assert "Gave trouble: deer 5." in page.inner_text("dl")
    assert "alone is left as it was" in page.inner_text("dl")
    assert page.locator("#tracks button").first.inner_text() == "deer 5"
    assert page.locator("dd").first.inner_text().startswith("deer 5: the sensor states")
    colours = page.locator(".map").evaluate("plot => plot.data.map(t => t.line.color)")
    assert len(set(colours)) == 11
    assert "1 that lies far away" in page.inner_text("#overview")
    for name in ("deer 0", NAME, "deer 11"):
        page.get_by_role("button", name=name, exact=True).click()
        assert page.inner_text("#chosen") == name
        assert [page.locator(kind).count() for kind in (".path", ".series", ".noise")] == [1, 3, 1]
    assert not page.locator("img, a[href=b]").count()


def test_each_column_has_its_unit_and_a_heading_wraps(opened):
    page = opened("sensors")
    for words in ("°C in temp", "Pa in pressure", "V in battery"):
        assert words in page.inner_text("dl")
    assert page.locator(".noise").count() == 4
    line = trace(page, ".series", "smoothed", 3)
    heading, times = pd.Series(line["y"], dtype=float), pd.Series(line["x"]).dropna()
    assert heading.dropna().between(0, 360).all()
    assert heading.diff().abs().max() < 10
    assert times.is_monotonic_increasing
    assert "UTC+02:00" in page.locator(".series .xtitle").first.text_content()


def point_at(page, locator):
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    touch = page.viewport_size["width"] < 600
    point = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    (page.touchscreen.tap if touch else page.mouse.move)(*point)


def ranges(page):
    return page.locator(".series, .noise").evaluate_all(
        "all => all.map(plot => [...plot._fullLayout.xaxis.range, ...plot._fullLayout.yaxis.range])"
    )


def test_the_animals_that_stand_out_are_named_on_top_and_come_first(opened):
    page = opened("faults")
    assert page.locator("dt").first.inner_text() == "Needs a look"
    named = page.locator("dd").first.inner_text()
    assert named.startswith("a7: its noise is 2")
    assert "a3: 30% of its values are missing, where 0% is usual" in named
    assert "a9: 18% of its measurements are outliers" in named
    order = page.locator("#tracks button").all_inner_texts()
    assert order[0] == page.inner_text("#chosen") == "a7"
    assert set(order[:4]) == {"a3", "a7", "a9", "a10"}
    verdicts = page.locator("#tracks td:last-child").all_inner_texts()
    assert [verdict == "Fine." for verdict in verdicts] == [False] * 4 + [True] * 8


def test_a_pause_is_a_dashed_guess_with_no_loop_and_no_speed(opened):
    page = opened("pause")
    assert mean_speed(page) == pytest.approx(1.4, rel=0.015)
    assert "when moving" in page.inner_text("dl")
    assert "a guess, in a gap" in page.inner_text("#key")
    assert "forecast" not in page.inner_text("#key")

    def length(line):
        return np.nansum(np.hypot(*np.diff(np.array([line["x"], line["y"]], float))))

    guess = trace(page, ".path", "guess")
    assert guess["line"]["dash"] != "solid"
    assert length(guess) == pytest.approx(1.4 * 42, abs=8)  # the second gap is a tunnel
    assert length(trace(page, ".path", "smoothed")) == pytest.approx(1.4 * 557, rel=0.02)
    for name in ("smoothed", "guess"):
        line = trace(page, ".series", name)
        speed = pd.Series(line["y"], pd.to_datetime(line["x"]), float).dropna()
        assert speed.between_time("08:05:00", "09:04:59").empty
        assert len(speed) > 40
    assert np.ptp(ranges(page)[1][2:]) < 300  # the band of the pause flattens nothing


def test_a_short_forecast_is_said_shaded_and_one_tap_away(opened):
    page = opened("log")
    assert "It goes on for 4 in t after the last row" in page.inner_text("dl")
    assert "forecast" in page.inner_text("#key")
    assert page.locator(".series .annotation-text").all_text_contents() == ["forecast"] * 2
    page.get_by_role("button", name="Zoom to the forecast").click()
    page.wait_for_function("!following")
    shade = page.locator(".series .shapelayer path").first.bounding_box()
    assert shade["width"] > 0.2 * page.viewport_size["width"]
    assert np.ptp(ranges(page)[0][2:]) < 15


def test_the_first_lines_say_where_the_noise_was_worst(opened):
    worst = opened("log").inner_text("dl").partition("It was worst near t = ")[2]
    assert 400 <= float(worst.partition(",")[0]) < 480


def test_a_double_click_on_another_plot_restores_the_whole_view(opened):
    page = opened("log")
    whole = ranges(page)
    page.check("#drag")
    x_plot, y_plot = page.locator(".series .nsewdrag").all()
    x_plot.scroll_into_view_if_needed()
    box = x_plot.bounding_box()
    page.mouse.move(box["x"] + 60, box["y"] + 40)
    page.mouse.down()
    page.mouse.move(box["x"] + 160, box["y"] + 100, steps=5)
    page.mouse.up()
    page.wait_for_timeout(500)
    assert np.ptp(ranges(page)[0][2:]) < np.ptp(whole[0][2:]) / 2
    y_plot.dblclick(force=True)
    page.wait_for_timeout(800)
    np.testing.assert_allclose(ranges(page), whole, atol=1)


def test_an_outlier_says_so_with_both_of_its_places(opened):
    page = opened("walk")
    point_at(page, page.locator(".path .trace").nth(2).locator(".point"))
    told = page.locator(".path .hovertext").text_content()
    raw = jobs()["walk"][0].loc[200]
    assert "outlier" in told
    assert f"measured at {raw['lat']:.6f}°, {raw['lon']:.6f}°" in told
    assert "smoothed at 48.09" in told


def test_on_a_phone_every_control_is_large_enough_to_tap(opened):
    page = opened("faults")
    controls = page.locator("button, .modebar-btn, summary, label")
    heights = controls.evaluate_all("all => all.map(one => one.getBoundingClientRect().height)")
    assert len(heights) > 30
    assert min(heights) >= (44 if page.viewport_size["width"] < 600 else 16)


def test_an_older_browser_draws_every_plot(opened):
    newer = "Map.groupBy", "Object.groupBy", "Array.prototype.findLastIndex", "Array.prototype.at"
    page = opened("walk", before=";".join(f"delete {name}" for name in newer))
    assert [page.locator(kind).count() for kind in (".path", ".series", ".noise")] == [1, 3, 1]
