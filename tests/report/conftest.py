import pytest
from support import tool


@pytest.fixture(scope="module")
def browser():
    chromium, api = tool("chromium"), pytest.importorskip("playwright.sync_api")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with (
        api.sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=quiet) as own,
    ):
        yield own


@pytest.fixture
def page(browser):
    page, troubles = browser.new_page(), []
    page.on("pageerror", troubles.append)
    page.on("dialog", troubles.append)
    yield page
    page.close()
    assert troubles == []
