"""`genie approvals`."""

import json
from typing import Any
from urllib.parse import quote

import click

from genie_mesh.app.cli.options import json_option, page_options, print_json, print_result, print_table
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped
from genie_mesh.governance.approvals.request_text import request_text

_PATH = "/v1/governance/approvals"
_STATUSES = ["pending", "approved", "rejected", "used", "expired", "all"]
_REACH = {"once": "once", "run": "for the rest of its run", "always": "until it is revoked"}

_id_argument = click.argument("approval_id", metavar="ID")
_reason_option = click.option("--reason", help="Record this reason in the audit log.")


@click.group()
def approvals() -> None:
    """Review and decide the steps that a running server holds."""


@approvals.command("list")
@click.option(
    "--status",
    type=click.Choice(_STATUSES),
    default="pending",
    show_default=True,
    help="List only approvals with this status.",
)
@click.option("--run", "run_id", help="List only approvals of the run with this id.")
@click.option("--rule", help="List only approvals that this rule holds.")
@click.option("--tool", help="List only approvals of this tool.")
@click.option("--agent", "agent_id", help="List only approvals of this agent.")
@click.option("--workflow", help="List only approvals of this workflow.")
@click.option("--user", "end_user", help="List only approvals of this end user.")
@page_options(default=100, most=1000)
@json_option
@with_remote("operator")
def list_approvals(remote: Remote, status: str, as_json: bool, **filters: Any) -> None:
    """List approvals, newest first."""
    page = remote.call("GET", _PATH, status=None if status == "all" else status, **filters)
    if as_json:
        print_json(page)
    elif not page["items"]:
        click.echo("Nothing is waiting." if status == "pending" else "No approvals match.")
    else:
        rows = [
            (each["id"], each["status"], each["agent_id"], each["tool"] or each["kind"], each["rule"], _value(each))
            for each in page["items"]
        ]
        print_table(("ID", "STATUS", "AGENT", "STEP", "RULE", "VALUE"), rows)
    if page["next"] and not as_json:
        click.echo(f"There are more. Continue with --after {page['next']}.", err=True)


@approvals.command()
@_id_argument
@json_option
@with_remote("operator")
def show(remote: Remote, approval_id: str, as_json: bool) -> None:
    """Show the user's request, the untrusted passage and the held step."""
    approval = remote.call("GET", f"{_PATH}/{quote(approval_id, safe='')}")
    if as_json:
        print_json(approval)
        return
    step = approval["args"] if approval["kind"] == "tool_call" else approval["content"]
    sections = {
        "Approval": f"{approval['id']} is {approval['status']}, in run {approval['run_id']}.",
        f"Held by {approval['rule']}": "\n".join([approval["reason"], *approval["other_reasons"]]),
        "The reviewer model said": approval.get("reviewer_reason"),
        "End user": approval.get("end_user"),
        "The user asked": request_text(approval["request"] or ""),
        "Untrusted text": approval["passage"],
        f"Step of {approval['agent_id']}: {approval['tool'] or approval['kind']}": (
            "It is no longer kept." if step is None else json.dumps(step, indent=2, ensure_ascii=False)
        ),
        "The scopes run and always would cover": ", ".join(approval["covers"] or ()),
        "With --program, they would cover": ", ".join(f"{each} *" for each in approval.get("programs", ())),
    }
    for title, text in sections.items():
        if text:
            # Every line of the text is indented, so that none can pass for a title.
            click.secho(" ".join(escaped(title).split()), bold=True)
            click.echo("".join(f"  {line}\n" for line in escaped(text).splitlines()))


@approvals.command()
@_id_argument
@_reason_option
@click.option(
    "--scope",
    type=click.Choice([*_REACH]),
    default="once",
    show_default=True,
    help="Approve this step only, or also the same tool and targets for the rest of the run or until revoked.",
)
@click.option("--program", is_flag=True, help="Let the scope cover the command's program and subcommand.")
@json_option
@with_remote("operator")
def approve(remote: Remote, approval_id: str, reason: str | None, scope: str, program: bool, as_json: bool) -> None:
    """Approve a held step, so that the agent can carry it out."""
    body = {"reason": reason, "scope": scope} | ({"program": True} if program else {})
    approval = _decide(remote, approval_id, "approve", body)
    print_result(approval, f"Approved {_REACH[approval['scope']]}.", as_json)


@approvals.command()
@_id_argument
@_reason_option
@json_option
@with_remote("operator")
def reject(remote: Remote, approval_id: str, reason: str | None, as_json: bool) -> None:
    """Reject a held step, so that it is denied."""
    print_result(_decide(remote, approval_id, "reject", {"reason": reason}), "Rejected.", as_json)


@approvals.command()
@_id_argument
@_reason_option
@json_option
@with_remote("operator")
def revoke(remote: Remote, approval_id: str, reason: str | None, as_json: bool) -> None:
    """Stop a remembered approval from covering further steps."""
    print_result(_decide(remote, approval_id, "revoke", {"reason": reason}), "Revoked.", as_json)


def _value(approval: Any) -> str | None:
    """Return the value that caused the hold, if one did."""
    return (approval["evidence"] or {}).get("value")


def _decide(remote: Remote, approval_id: str, verb: str, body: dict[str, Any]) -> Any:
    return remote.call("POST", f"{_PATH}/{quote(approval_id, safe='')}/{verb}", body)
