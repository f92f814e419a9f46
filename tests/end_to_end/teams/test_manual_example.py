"""Follows "Add a team" in docs/identity.md as it is written, but on a free port."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from support.paths import CHECKOUT
from support.process import environment, served


def test_a_second_team_gets_an_agent_and_an_approver(tmp_path):
    example = (CHECKOUT / "docs/identity.md").read_text().partition("\n## Add a team")[2].partition("\n### ")[0]
    config, set_up, call, approve = re.findall(r"```\w+\n(.*?)```", example, re.DOTALL)
    (tmp_path / "genie.yaml").write_text("teams: {support: {}}")
    with served(tmp_path) as server:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env = environment({"PATH": path, "GENIE_URL": server.url})

        def run(script):
            return subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, env=env, text=True, timeout=90)

        (tmp_path / "genie.yaml").write_text(config)
        run(set_up)
        held = json.loads(run(call))
        assert (held["decision"], held["rule"]) == ("hold", "big-refund")
        approval_id = held["approval_id"]

        other_team = 'genie approvals list --token "$(genie token --sub sam --role operator --team support)"'
        assert approval_id not in run(other_team)
        assert approval_id in run(approve.replace(" ID ", f" {approval_id} "))
        again = call.replace('{"run_id"', f'{{"approval_id": "{approval_id}", "run_id"')
        assert json.loads(run(again))["decision"] == "allow"
