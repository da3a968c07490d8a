import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.system.harness import rig  # noqa: F401

# The browser reaches loopback and nothing else.
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
async def visit():
    """Opens a URL in headless Chromium. The page must raise no error, run no name, and load nothing else."""
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    expect.set_options(timeout=20_000)
    faults = []

    async def visit(url, **options):
        page = await browser.new_page(**options)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        await page.goto(url)
        return page

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield visit
        await browser.close()
    assert not faults
