"""A real Chromium, which opens only files."""

import io
import shutil
import unicodedata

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
    contexts, troubles = [], []

    def open_page(path, phone=False):
        size = {"width": 390, "height": 800} if phone else {"width": 1200, "height": 900}
        contexts.append(browser.new_context(offline=True, viewport=size, has_touch=phone))
        page, address = contexts[-1].new_page(), path.absolute().as_uri()
        for event in ("console", "pageerror", "dialog", "popup"):
            page.on(event, lambda what: troubles.append(what))
        page.on(
            "request", lambda asked: asked.url.startswith(address) or troubles.append(asked.url)
        )
        page.goto(address)
        page.wait_for_selector("main:not([aria-busy])")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert troubles == []


@pytest.fixture(scope="session")
def hostile():
    """A name that would do harm as HTML, in an attribute, or in a script."""
    return "'\"></script><img src=x onerror=alert(1)><a href='x'>a</a>&lt;{{7*7}}"


@pytest.fixture
def drag():
    """Drags the mouse over a plot, between two shares of its width."""

    def across(plot, start, end):
        plot.scroll_into_view_if_needed()
        box, mouse = plot.bounding_box(), plot.page.mouse
        mouse.move(box["x"] + start * box["width"], box["y"] + box["height"] / 2)
        mouse.down()
        mouse.move(box["x"] + end * box["width"], box["y"] + box["height"] / 2, steps=2)
        mouse.up()

    return across


@pytest.fixture
def swipe():
    """Moves a finger from the middle of an element, and gives how far the page scrolled."""

    def by(element, right, down):
        page = element.page
        element.scroll_into_view_if_needed()
        box, before = element.bounding_box(), page.evaluate("scrollY")
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        session = page.context.new_cdp_session(page)
        for step in range(7):
            finger = {"x": x + right * step / 6, "y": y + down * step / 6}
            kind = "touchMove" if step else "touchStart"
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
        session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.evaluate("new Promise(requestAnimationFrame)")
        return page.evaluate("scrollY") - before

    return by


@pytest.fixture
def printed():
    """The text of each sheet that the browser prints of a page."""
    pypdf = pytest.importorskip("pypdf", reason="needs pypdf: pip install it")

    def sheets(page):
        document = pypdf.PdfReader(io.BytesIO(page.pdf(format="A4")))
        texts = (unicodedata.normalize("NFKC", sheet.extract_text()) for sheet in document.pages)
        return [" ".join(text.split()) for text in texts]

    return sheets
