"""`make test-browser`: the report in Chromium, which is found on the PATH or through $CHROMIUM."""

import html
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import walks
from playwright.sync_api import sync_playwright

NAME = "</script><img src=x onerror=alert(1)><a href='b'>link</a>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The page, and a list of its errors, dialogues and requests."""
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "Install Chromium, or set CHROMIUM to its path."
    folder, (table, _) = tmp_path_factory.mktemp("report"), walks.walk()
    table.loc[200, "lat"] += 0.001
    other = table[:1].assign(id="alone")
    pd.concat([table.assign(id=NAME), other]).to_csv(folder / "<walk>.csv", index=False)
    words = ["-m", "jaxvbs", "smooth", "<walk>.csv", "--by", "id", "--report", "report.html"]
    subprocess.run([sys.executable, *words], cwd=folder, check=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, events = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda sent: sent.is_navigation_request() or events.append(sent.url))
        page.on("console", lambda message: message.type != "error" or events.append(message.text))
        page.on("pageerror", lambda error: events.append(error))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("#noise .js-line", state="attached")
        yield page, events
        browser.close()


def test_it_draws_everything_offline(opened):
    page, events = opened
    assert page.locator("#path .point").count() == 600 + 1  # the fixes, and the outlier again
    assert page.locator("#path .js-fill").count() == 1
    assert page.locator("#series .point").count() == 2 * 601
    assert page.locator("#noise .scatterlayer .js-line").count() == 2
    text = page.inner_text("body")
    for words in ("would not show", "slow drift", "learned update", "alone is left as it was"):
        assert words in text
    assert not events


def test_text_from_the_file_stays_text(opened):
    page, events = opened
    assert page.inner_text("h1") == "<walk>.csv"
    assert page.locator("#path .legendtext").first.text_content() == NAME
    assert not page.locator("img, .legend a, .ytitle a").count()
    assert html.escape(NAME, quote=False) in page.content()
    assert not events


@pytest.mark.parametrize("name", ["path", "series"])
def test_hover_and_zoom(opened, name):
    page, _ = opened
    point = page.locator(f"#{name} .point").nth(300)
    point.scroll_into_view_if_needed()
    box = point.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.wait_for_selector(f"#{name} .hovertext", state="attached")

    def width():
        axis = f"document.getElementById('{name}')._fullLayout.xaxis"
        return page.evaluate(f"{axis}.r2l({axis}.range[1]) - {axis}.r2l({axis}.range[0])")

    before = width()
    page.mouse.down()
    page.mouse.move(x + 60, y + 40, steps=5)
    page.mouse.up()
    page.wait_for_timeout(300)
    assert width() < before / 2
