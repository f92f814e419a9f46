"""Builds the policy from the settings: the order of the checks is decided here."""

import hashlib
from pathlib import Path

from genie_mesh.app.settings import Settings
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.governance.constitution import Constitution
from genie_mesh.governance.content.check import ForbiddenData, Injection, Prohibitions
from genie_mesh.governance.content.scanner import Scanner
from genie_mesh.governance.gate.access import Access, Grant
from genie_mesh.governance.gate.limits import Size
from genie_mesh.governance.gate.policy import Policy


def build_policy(settings: Settings, keys: Keys) -> Policy:
    constitution = Constitution.load(Path(settings.constitution) if settings.constitution else None)
    mesh_grants = {name: Grant(agent.roles, agent.tools) for name, agent in settings.mesh.agents.items()}
    deciding = (
        settings.limits,
        settings.access,
        mesh_grants,
        settings.pii,
        settings.injection,
        settings.tools,
        constitution.hash,
    )
    return Policy(
        hash=hashlib.sha256(canonical(deciding)).hexdigest()[:16],
        constitution=constitution,
        bounds=[Size(settings.limits)],
        scanner=Scanner(settings.pii, keys.derive("placeholders")),
        checks=[
            Access(settings.access, mesh_grants),
            ForbiddenData(settings.pii),
            Injection(settings.injection),
            Prohibitions(constitution),
        ],
    )
