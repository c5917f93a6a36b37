"""A real Chromium, which opens only files."""

import shutil

import pytest

_QUIET = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
)


@pytest.fixture(scope="module")
def browser():
    """For one module, since Playwright keeps an event loop running while it lives."""
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright: pip install it")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium on PATH: apt-get install chromium")
    api.expect.set_options(timeout=30_000)
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=list(_QUIET))


@pytest.fixture
def visit(browser):
    """Opens a page, and waits for its plots. Any complaint, dialog or request fails the test."""
    context, troubles = browser.new_context(offline=True), []

    def open_page(path, width=1200):
        page, address = context.new_page(), path.absolute().as_uri()
        page.set_viewport_size({"width": width, "height": 900})
        for event in ("console", "pageerror", "dialog", "popup"):
            page.on(event, lambda what: troubles.append(what))
        page.on("request", lambda asked: asked.url == address or troubles.append(asked.url))
        page.goto(address)
        page.wait_for_selector("main:not([aria-busy])")
        return page

    yield open_page
    context.close()
    assert troubles == []


@pytest.fixture(scope="session")
def hostile():
    """A name that would do harm as HTML, in an attribute, in a script, or as Plotly's text."""
    return "'\"></script><img src=x onerror=alert(1)><a href='x'>a</a>&lt;%{y}{{7*7}}"


@pytest.fixture
def drag():
    """Drags the mouse over a plot, between two shares of its width."""

    def across(plot, start, end):
        area, mouse = plot.locator(".nsewdrag").first, plot.page.mouse
        area.scroll_into_view_if_needed()
        box = area.bounding_box()
        mouse.move(box["x"] + start * box["width"], box["y"] + box["height"] / 2)
        mouse.down()
        mouse.move(box["x"] + end * box["width"], box["y"] + box["height"] / 2, steps=2)
        mouse.up()

    return across
