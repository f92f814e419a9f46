"""`genie switch`."""

from typing import get_args

import click

from genie_mesh.app.cli.options import json_option, print_json, print_result, print_table, print_warning
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.governance.controls.scopes import Reason

_PATH = "/v1/governance/killswitch"

_reason_option = click.option(
    "--reason",
    type=click.Choice(get_args(Reason)),
    default="operator_request",
    show_default=True,
    help="Record this category of reason in the audit log.",
)
_message_option = click.option("--message", help="Record this note for the audit log and for other operators.")


@click.group()
def switch() -> None:
    """Activate and release kill switches on a running server.

    A SCOPE is global, agent:ID, capability:llm.complete or capability:tool.NAME.
    """


@switch.command()
@click.argument("scope")
@_reason_option
@_message_option
@click.option(
    "--expires-in",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Release the kill switch automatically after this many seconds.",
)
@json_option
@with_remote("operator")
def on(remote: Remote, scope: str, reason: str, message: str | None, expires_in: float | None, as_json: bool) -> None:
    """Activate a kill switch.

    The server refuses new work in SCOPE and cancels the work in progress.
    """
    reply = remote.call(
        "POST", _PATH, {"scope": scope, "reason": reason, "message": message, "expires_in_s": expires_in}
    )
    print_result(
        reply, f"{reply['scope']} is stopped. Work in flight that was cancelled: {reply['cancelled']}.", as_json
    )
    print_warning(reply)


@switch.command()
@click.argument("scope")
@_reason_option
@_message_option
@json_option
@with_remote("operator")
def off(remote: Remote, scope: str, reason: str, message: str | None, as_json: bool) -> None:
    """Release a kill switch, so that work in SCOPE is accepted again."""
    reply = remote.call("DELETE", _PATH, {"scope": scope, "reason": reason, "message": message})
    print_result(reply, f"{reply['scope']} is released.", as_json)


@switch.command("list")
@json_option
@with_remote("operator")
def list_switches(remote: Remote, as_json: bool) -> None:
    """List the active kill switches.

    The JSON output also includes their history.
    """
    reply = remote.call("GET", _PATH)
    if as_json:
        print_json(reply)
    elif not reply["active"]:
        click.echo("No switch is on.")
    else:
        names = ("scope", "reason", "actor", "at", "expires_at", "message")
        rows = [[each.get(name) for name in names] for each in reply["active"]]
        print_table(("SCOPE", "REASON", "BY", "SINCE", "UNTIL", "MESSAGE"), rows)
