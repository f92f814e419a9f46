import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from support.receiver import receiver

KEY = ec.generate_private_key(ec.SECP256R1())
TEAMS = {"payments": {"groups": ["Payments Approvers"]}, "hr": {"groups": ["people"]}}


@pytest.fixture
def issuer():
    with receiver(lambda _: (200, {"keys": [jwt.algorithms.ECAlgorithm.to_jwk(KEY.public_key(), True)]})) as keys:
        yield {"issuer": "corp", "audience": "genie", "jwks_url": keys.url, "groups_claim": "org.groups"}


def token_in(groups):
    claims = {"iss": "corp", "aud": "genie", "sub": "ann", "exp": time.time() + 600, "roles": ["operator"]}
    return jwt.encode(claims | {"org": {"groups": groups}, "teams": ["hr"]}, KEY, "ES256")


async def teams_of(server, token):
    """Return the teams whose runs the token may list, where `*` is a team that the config does not name."""
    names = {"payments": "payments", "hr": "hr", "*": "other"}
    headers = {"Authorization": f"Bearer {token}"}
    return {
        shown
        for shown, team in names.items()
        if (await server.http.get("/v1/runs", headers=headers | {"X-Genie-Team": team})).status_code == 200
    }


async def test_groups_decide_the_teams_of_a_providers_token(serve, issuer):
    server = await serve({"issuers": [issuer | {"global_groups": ["platform"]}], "teams": TEAMS})
    assert await teams_of(server, token_in("Payments Approvers")) == {"payments"}
    assert await teams_of(server, token_in(["Payments Approvers", "people", 7])) == {"payments", "hr"}
    assert await teams_of(server, token_in(["platform", "people"])) == {"payments", "hr", "*"}
    for groups, cause in [(["sales", "*"], "global_groups"), ("not people", "global_groups"), (None, "groups_claim")]:
        refused = await server.http.get("/v1/runs", headers={"Authorization": f"Bearer {token_in(groups)}"})
        assert refused.status_code == 403
        assert cause in refused.json()["detail"]


async def test_a_token_in_use_follows_a_reload_of_the_teams(serve, issuer):
    config = {"issuers": [issuer | {"global_groups": ["*"]}]}
    server, token = await serve(config), token_in(["people"])
    assert await teams_of(server, token) == {"payments", "hr", "*"}
    server.write_config(config | {"teams": TEAMS})
    await server.post("/v1/governance/config/reload")
    assert await teams_of(server, token) == {"hr"}
    assert await teams_of(server, token_in([])) == {"payments", "hr", "*"}
