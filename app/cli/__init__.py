"""The `genie` command. Commands import what they need when they run, so that each starts quickly."""

import click

from genie_mesh.app.cli.approvals import approvals
from genie_mesh.app.cli.ask import ask
from genie_mesh.app.cli.audit import audit
from genie_mesh.app.cli.backup import backup, restore
from genie_mesh.app.cli.blame import blame, ranker
from genie_mesh.app.cli.compact import compact
from genie_mesh.app.cli.config import init, validate
from genie_mesh.app.cli.dataset import dataset
from genie_mesh.app.cli.demo.command import demo
from genie_mesh.app.cli.erase import erase
from genie_mesh.app.cli.evaluate import evaluate
from genie_mesh.app.cli.experiment import experiment
from genie_mesh.app.cli.history import history
from genie_mesh.app.cli.hook import hook
from genie_mesh.app.cli.judge import judge
from genie_mesh.app.cli.key import key
from genie_mesh.app.cli.mcp import mcp
from genie_mesh.app.cli.move import move
from genie_mesh.app.cli.policy import policy
from genie_mesh.app.cli.reload import reload
from genie_mesh.app.cli.secret import secret
from genie_mesh.app.cli.serve import serve
from genie_mesh.app.cli.spend import spend
from genie_mesh.app.cli.switch import switch
from genie_mesh.app.cli.token import token
from genie_mesh.app.cli.tools import tools
from genie_mesh.app.cli.worker import worker


@click.group(
    commands=[
        serve,
        worker,
        move,
        backup,
        restore,
        compact,
        secret,
        demo,
        token,
        key,
        ask,
        approvals,
        switch,
        init,
        validate,
        reload,
        policy,
        audit,
        history,
        erase,
        spend,
        blame,
        ranker,
        dataset,
        judge,
        evaluate,
        experiment,
        tools,
        mcp,
        hook,
    ]
)
@click.version_option(package_name="genie-mesh")
def main() -> None:
    """Genie Mesh checks what LLM agents read, send and do against a policy, and audits each decision.

    The exit code is 0 for success, 1 for a failed check, and 2 for wrong use or unreadable input.
    """
