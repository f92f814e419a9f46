import json
import secrets
import subprocess
from types import SimpleNamespace

import httpx
import jwt
import pytest
from playwright.async_api import async_playwright, expect

from genie_mesh.app.console.render import own_page
from genie_mesh.core.errors import InvalidInput
from support.installing import from_npm
from support.paths import TESTS
from support.tools import free_port, program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
SECRET = "a+secret%20with:signs"
HOLD = {"rules": [{"name": "pay", "when": 'tool == "pay"', "action": "hold", "reason": "Payments are checked."}]}
OPERATOR = {"roles": ["operator"]}
PEOPLE = {
    "u1": {"email": "one@corp.example", "email_verified": True, "groups": ["payers"], **OPERATOR},
    "u2": {"email": "two@corp.example", "groups": ["staff"], **OPERATOR},
    "u3": {"email": "one@corp.example", "email_verified": False, "name": "mailer", **OPERATOR},
    "u4": {"email": "four@corp.example", "roles": ["approvers"]},
}


@pytest.fixture(scope="module")
def provider():
    node, _ = program("node"), program("npm")
    given = {"modules": str(from_npm("oidc-provider@9.16.1").parent), "secret": SECRET, "people": PEOPLE}
    command = [node, TESTS / "support/identity_provider.mjs", json.dumps(given)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env={}) as process:
        try:
            _, issuer, key = next(line for line in process.stdout if line.startswith("issuer ")).split()
            yield SimpleNamespace(issuer=issuer, key=jwt.PyJWK(json.loads(key)).key)
        finally:
            process.kill()


@pytest.fixture
def config(provider, monkeypatch):
    monkeypatch.setenv("OIDC_SECRET", SECRET)
    oidc = {"issuer": provider.issuer, "client_id": "genie", "client_secret_env": "OIDC_SECRET"}
    return lambda **more: {"console": {"oidc": oidc | more}} | HOLD


async def answer_of_provider(server, login, **changed):
    """Begins a sign-in with `server.http`, and returns the path to which the provider sends the browser back."""
    started = await server.http.get("/console/sign-in/start", params={"then": "/console/runs?status=held"})
    url = httpx.URL(started.headers["location"]).copy_merge_params(changed)
    async with httpx.AsyncClient(trust_env=False, verify=False) as browser:
        form = url.join((await browser.get(url)).headers["location"])
        resume = (await browser.get(form, params={"login": login})).headers["location"]
        return httpx.URL((await browser.get(resume)).headers["location"]).raw_path.decode()


async def sign_in(server, login, **changed):
    server.http.cookies.clear()
    return await server.http.get(await answer_of_provider(server, login, **changed))


async def as_signed_in(server, path, json=None):
    csrf = server.services.browser_sessions.csrf_token(server.http.cookies["genie_session"])
    return await server.http.post(path, json=json or {}, headers={"X-CSRF-Token": csrf})


async def test_a_person_signs_in_with_chromium_and_returns_to_the_page(serve, config):
    server = await serve(config())
    await server.call("pay")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page = await browser.new_page()

        async def enter(label, text):
            await page.get_by_label(label).fill(text)
            await page.keyboard.press("Enter")

        async def cookies():
            return {cookie["name"] for cookie in await page.context.cookies() if cookie["name"].startswith("genie")}

        asked = f"{server.url}/console/approvals?status=pending&note=a%26b+c"
        await page.goto(asked)
        await page.get_by_role("link", name="Use single sign-on").click()
        await enter("Login", "nobody")
        await expect(page.get_by_role("alert")).to_contain_text("<b>nobody</b> is not assigned to this application")

        await page.context.add_cookies([{"name": "genie_team", "value": "hr", "url": server.url}])
        await page.get_by_role("link", name="Use single sign-on").click()
        await enter("Login", "u1")
        await expect(page.locator(".who")).to_contain_text("one@corp.example · operator")
        assert (page.url, await cookies()) == (asked, {"genie_session"})
        await page.get_by_role("button", name="Approve").first.click()
        await expect(page.get_by_role("status")).to_contain_text("Approved")
        assert [each["decided_by"] for each in await server.listed("approvals")] == ["one@corp.example"]
        assert [each["actor"] for each in await server.audit(action="console.sign_in")] == ["one@corp.example"]

        await page.context.add_cookies([{"name": "genie_team", "value": "hr", "url": server.url}])
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("Token")).to_be_visible()
        assert await cookies() == set()

        await enter("Token", server.token("auditor", agents=[secrets.token_urlsafe(150) for _ in range(60)]))
        await expect(page.locator(".who")).to_contain_text("auditor-1")
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("Token")).to_be_visible()
        assert await cookies() == set()
        await browser.close()


async def test_nobody_approves_their_own_request_under_another_name(serve, config, provider):
    issuer = {"issuer": provider.issuer, "jwks_url": f"{provider.issuer}/jwks", "audience": "api"}
    server = await serve(config() | {"issuers": [issuer]})
    claims = {"iss": provider.issuer, "sub": "u1", "aud": "api", "exp": server.clock() + 600}
    token = jwt.encode(claims | {"roles": ["agent", "operator"]}, provider.key, "RS256")
    own = {"Authorization": f"Bearer {token}"}
    held = await server.post("/v1/gate", {"run_id": "r", "kind": "tool_call", "tool": "pay", "args": {}}, headers=own)
    approve = f"/v1/governance/approvals/{held.json()['approval_id']}/approve"

    await sign_in(server, "u1")
    assert (await as_signed_in(server, approve)).json()["rule"] == "approval.own"
    asked = await as_signed_in(server, "/v1/governance/elevations", {"role": "user", "reason": "On call."})
    granted = await server.post(f"/v1/governance/elevations/{asked.json()['id']}/approve", headers=own)
    assert granted.json()["rule"] == "elevation.own"

    await sign_in(server, "u2")
    assert (await as_signed_in(server, approve)).json()["decided_by"] == "two@corp.example"


async def test_a_session_needs_no_memory_and_ends_by_revocation_or_expiry(serve, config):
    server = await serve(config(client_id="public", client_secret_env=None))
    callback, cookies = await answer_of_provider(server, "u1"), server.http.cookies
    await server.restart()
    server.http.cookies = cookies
    assert (await server.http.get(callback)).headers["refresh"] == "0; url=/console/runs?status=held"

    for name in ("u1", "one@corp.example"):
        assert (await server.http.get("/console/runs")).status_code == 200
        await server.services.revocations.revoke("subject", name, "admin-1", None)
        assert (await server.http.get("/console/runs")).status_code == 401
        await sign_in(server, "u1")
    assert (await server.http.get("/console/runs")).status_code == 200
    server.clock.ahead = 8 * 3600
    assert (await server.http.get("/console/runs")).status_code == 401
    assert "ID token is not valid" in (await sign_in(server, "u1")).text


async def test_claims_give_the_name_the_roles_and_the_teams(serve, config):
    mapping = {"roles": {"operator": "operator", "approvers": "auditor"}, "global_groups": ["*"]}
    server = await serve(config(**mapping) | {"teams": {"payments": {"groups": ["payers"]}}})
    assert server.services.config.status().warnings == ()
    await server.gate("input", content="Hello.", run="no-team")
    for login, shown, status in [
        ("u1", "one@corp.example · operator", 404),
        ("u3", "mailer (u3) · operator", 200),
        ("u4", "four@corp.example · auditor", 200),
    ]:
        await sign_in(server, login)
        assert shown in (await server.http.get("/console/runs")).text
        assert (await server.http.get("/v1/runs/no-team")).status_code == status


async def test_an_entry_of_issuers_decides_the_roles(serve, config, provider):
    issuer = {"issuer": provider.issuer, "jwks_url": f"{provider.issuer}/jwks", "audience": "api"}
    server = await serve(
        config(roles={"approvers": "admin"}) | {"issuers": [issuer | {"roles": {"approvers": "user"}}]}
    )
    assert "console.oidc.roles: it has no effect" in server.services.config.status().warnings[0]
    await sign_in(server, "u4")
    assert "four@corp.example · user" in (await server.http.get("/console/runs")).text


async def test_each_failed_sign_in_names_its_cause_and_starts_no_session(serve, config):
    teams = {"teams": {"payments": {"groups": ["payers"]}}}
    server = await serve(config(roles={"approvers": "auditor"}) | teams)

    def refused(response, status, cause):
        assert (response.status_code, cause in response.text) == (status, True), response.text
        assert "genie_session" not in server.http.cookies

    refused(await sign_in(server, "u1"), 403, "gives you no role")
    refused(await sign_in(server, "u2"), 403, "belongs to no team")
    refused(await sign_in(server, "u1", nonce="another"), 401, "nonce")
    refused(await sign_in(server, "u1", code_challenge="x" * 43), 502, "invalid_grant")
    callback = await answer_of_provider(server, "u1")
    refused(await server.http.get(callback.replace("localhost", "elsewhere")), 401, "another identity provider")
    refused(await server.http.get(callback), 401, "began in another browser")
    callback = await answer_of_provider(server, "u1")
    server.clock.ahead = 901
    refused(await server.http.get(callback), 401, "more than 15 minutes")
    for _ in range(8):
        await server.http.get("/console/sign-in/start")
    assert len(server.http.cookies) == 5


async def test_a_wrong_config_is_named(serve, config, provider, tmp_path, monkeypatch):
    for number, (issuer, cause) in enumerate(
        [(f"{provider.issuer}/", "calls itself"), (f"http://127.0.0.1:{free_port()}", "cannot be reached")]
    ):
        server = await serve(config(issuer=issuer), folder=tmp_path / str(number))
        response = await server.http.get("/console/sign-in/start")
        assert (response.status_code, cause in response.text) == (502, True)
    monkeypatch.delenv("OIDC_SECRET")
    with pytest.raises(InvalidInput, match="OIDC_SECRET, which is not set"):
        await serve(config())


@pytest.mark.parametrize("agents", [10, 25, 220])
async def test_a_long_token_signs_in_until_it_is_revoked(server, agents):
    token = server.token("operator", "long", [secrets.token_urlsafe(160) for _ in range(agents)])
    response = await server.http.post("/console/sign-in", data={"token": token, "then": "/console/runs?a=1"})
    assert response.headers["location"] == "/console/runs?a=1"
    assert max(map(len, response.headers.get_list("set-cookie"))) < 4096
    assert (await server.http.get("/console/runs")).status_code == 200
    await server.services.revocations.revoke("subject", "long", "admin-1", None)
    assert (await server.http.get("/console/runs")).status_code == 401


def test_only_a_page_of_the_console_is_returned_to():
    others = ["//evil.test", "https://evil.test", "/console.evil.test", "/console/%2e%2e/v1", "/console/sign-in", ""]
    assert {own_page(each) for each in others} == {"/console"}
    assert own_page("/console/runs/a%2Fb?q=x..y\r\n") == "/console/runs/a%2Fb?q=x..y%0D%0A"
