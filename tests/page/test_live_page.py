"""The coordinator's page, in a real browser."""

import base64

from playwright.async_api import expect

from nearcopy.client import Credentials
from nearcopy.fleet.security.access import Gate, Identity, token_digest
from nearcopy.model import Demand
from nearcopy_coordinator.services import http_pages
from tests.system.harness import ANY_PORT, flat, regions

SCRIPT = "<script>alert(1)</script>"
MARKUP = "\"'><img src=x onerror=alert(2)>"
TOKEN = "reader:0123456789abcdef"


def row(page, node):
    return page.locator("#tree .node").filter(has=page.get_by_text(node, exact=True))


async def test_the_page_follows_a_rollout_and_names_stay_text(rig, visit, monkeypatch):
    monkeypatch.setattr(http_pages, "FRESH_SECONDS", 0)
    await rig.start_coordinator(flat(["a", MARKUP], 2), http=ANY_PORT)
    # Without its content policy, the page has only its escaping to rely on.
    page = await visit(rig.running.http_url, bypass_csp=True)
    await expect(page.locator("#summary")).to_contain_text("No plan yet")
    await expect(row(page, "a")).to_contain_text("down")

    rig.origin.objects[SCRIPT] = None
    await rig.start_agent("a")
    await rig.start_agent(MARKUP)
    rows = [("a", "film", 30), ("a", SCRIPT, 20), ("a", "third", 10), (MARKUP, "x", 50), (MARKUP, "y", 50)]
    plan = await rig.upload(Demand.from_rows(rows))
    status = await rig.status_when(
        lambda s: sum(n.present for n in s.nodes) == 3 and any(n.failed for n in s.nodes)
    )
    (failure,) = [failure for node in status.nodes for failure in node.failures]
    await expect(page.locator("#rollout")).to_contain_text("3 of 4 planned copies")  # with no reload
    await expect(page.locator("#stuck td")).to_have_text(["a", SCRIPT, failure.reason])
    await expect(row(page, "a")).to_contain_text("1 / 2")
    await expect(row(page, "a")).to_contain_text("failing")
    await expect(row(page, MARKUP)).to_contain_text("ready")
    await expect(page.locator("#history tbody tr").first).to_contain_text(f"{plan.cost:,.0f}")
    await expect(page.locator("#capacity .name").first).to_have_text("a")

    await page.fill("#query", "<SCRIPT>")
    await expect(page.locator("#matches td")).to_have_text([SCRIPT, f"a · failed · {failure.reason}"])
    await page.fill("#query", "x")
    await expect(page.locator("#matches td")).to_have_text(["x", f"{MARKUP} · present"])
    assert await page.locator("script, img").count() == 1

    await rig.stop()
    await page.evaluate("refresh()")
    await expect(page.locator("#stale")).to_contain_text("does not answer")


async def test_a_thousand_nodes_fold_filter_and_keep_their_place(rig, visit):
    await rig.start_coordinator(regions(20, 50, 10), http=ANY_PORT)
    await rig.start_agent("r7n7")
    await rig.status_when(lambda status: any(node.live for node in status.nodes))
    page = await visit(rig.running.http_url)
    shown = page.locator("#tree .node:visible")
    await expect(page.locator("#tree summary").first).to_contain_text("999 unwell")
    await expect(shown).to_have_count(0)
    await page.click("[data-key=r3] > summary")
    await page.fill("#filter", "R19N4")
    await expect(shown).to_have_count(11)
    await page.click(".legend [data-state=waiting]")
    await page.evaluate("refresh()")
    await expect(shown.locator(".name")).to_have_text(["r7n7"])
    await page.fill("#filter", "")
    await page.evaluate("document.getElementById('tree').scrollTop = 300; refresh()")
    await expect(shown).to_have_count(50)
    assert await page.evaluate("document.getElementById('tree').scrollTop") == 300
    assert await page.evaluate("document.documentElement.scrollHeight") < 2000


async def test_a_browser_logs_in_with_a_token_as_its_password(rig, visit):
    gate = Gate(tokens={token_digest(TOKEN): Identity("reader")})
    await rig.start_coordinator(flat("a", 1), credentials=Credentials(token=TOKEN), http=ANY_PORT, gate=gate)
    url = rig.running.http_url
    wrong = base64.b64encode(f"{TOKEN}x".encode()).decode()
    for header in ("", "Basic", "Basic é!", "Basic /w==", f"Basic {wrong}", "Bearer wrong"):
        for path in ("/", "/search?q=a", "/metrics"):
            async with rig.http.get(url + path, headers={"Authorization": header}) as response:
                assert response.status == 401
    async with rig.http.post(url, headers={"Authorization": f"Bearer {TOKEN}"}) as response:
        assert response.status == 405
    page = await visit(url, http_credentials={"username": "anyone", "password": TOKEN})
    await page.fill("#query", "nothing")
    await expect(page.locator("#found")).to_contain_text("none matches")
