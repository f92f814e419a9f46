"""The `genie` program. A hook runs before every tool call, so it is served before anything slow is imported."""

import sys

from genie_mesh.app.hook_command.clients import CLIENTS


def main() -> None:
    match sys.argv[1:]:
        case ["hook", client] if client in CLIENTS:
            wait = "0"
        case ["hook", client, "--wait", wait] if client in CLIENTS and wait.isdecimal():
            pass
        case _:
            from genie_mesh.app import cli

            cli.main(prog_name="genie")
            return
    from genie_mesh.app.hook_command.forwarding import relay

    sys.exit(relay(client, int(wait)))
