"""`genie audit`: check and export the log, with or without a running server."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from genie_mesh.app.cli.audit_list import list_entries
from genie_mesh.app.cli.options import WrongUse, json_option, print_json, print_result, with_data_directory
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped

if TYPE_CHECKING:
    from genie_mesh.governance.audit.prover import Prover
    from genie_mesh.governance.audit.tree_format import ApprovedArguments, Evidence, TreeCheckpoint
    from genie_mesh.governance.audit.verifier import Checkpoint

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.group()
def audit() -> None:
    """Search, verify or export the audit log, or rotate its signing key.

    Only `rotate-key` needs a running server.
    """


audit.add_command(list_entries)


@audit.command()
@json_option
@with_remote("admin")
def rotate_key(remote: Remote, as_json: bool) -> None:
    """Make a running server sign the audit log with a new key.

    Earlier exports and checkpoints still verify.
    """
    reply = remote.call("POST", "/v1/governance/audit/rotate-key")
    print_result(
        reply,
        f"The log is now signed with a new key. Give your auditors its public half:\n{reply['public_key']}",
        as_json,
    )


@audit.command()
@click.option(
    "--file",
    "export_path",
    type=_FILE,
    help="Verify this export, run's evidence or checkpoint with a root, instead of the database.",
)
@click.option(
    "--public-key", "key_path", type=_FILE, help="Verify with this public key instead of the one in the data directory."
)
@click.option(
    "--checkpoint", "checkpoint_path", type=_FILE, help="Also require that the log contains this earlier checkpoint."
)
@click.option(
    "--arguments",
    "arguments_path",
    type=_FILE,
    help="Also require that a call which was approved in the evidence had exactly the arguments in this JSON file.",
)
@json_option
@with_data_directory
def verify(
    directory: DataDirectory,
    export_path: Path | None,
    key_path: Path | None,
    checkpoint_path: Path | None,
    arguments_path: Path | None,
    as_json: bool,
) -> None:
    """Verify every audit entry and the signature on the latest one.

    For a run's evidence, it also prints what happened. The exit code is 1 if the log is broken.
    """
    from genie_mesh.governance.audit.chain import Broken, Verification, verify_chain
    from genie_mesh.governance.audit.export_file import read_export
    from genie_mesh.governance.audit.key_files import read_public_key
    from genie_mesh.governance.audit.snapshot import snapshot
    from genie_mesh.governance.audit.tree_format import Evidence
    from genie_mesh.governance.audit.verifier import head_of, read_checkpoint, read_proof

    saved = read_checkpoint(checkpoint_path) if checkpoint_path else None
    earlier = head_of(saved) if saved else None
    given = read_public_key(key_path) if key_path else None
    try:
        proof = read_proof(export_path) if export_path else None
        if arguments_path and not isinstance(proof, Evidence):
            raise WrongUse("--arguments needs a run's evidence as --file.")
        if proof:
            _verify_proof(proof, [given] if given else _own_keys(directory), saved, arguments_path, as_json)
            return
        with _progress("Verifying") as progress:
            if export_path:
                trusted = [given] if given else _own_keys(directory)
                result = verify_chain(read_export(export_path, progress), trusted, earlier)
            else:
                key = given or _own_key(directory)
                with snapshot(directory.location(), directory.path, progress) as stored:
                    result = stored.verify(key, earlier)
    except Broken as fault:
        result = Verification(False, 0, fault.seq, fault.reason)
    if as_json:
        print_json(result)
    elif result.ok:
        click.echo(f"OK: {result.entries:,} entries verified. {result.reason or ''}".rstrip())
    else:
        place = "" if result.first_bad_seq is None else f" at entry {result.first_bad_seq}"
        click.echo(" ".join(escaped(f"BROKEN{place}: {result.reason}").split()))
    if not result.ok:
        sys.exit(1)


def _verify_proof(
    proof: "Evidence | TreeCheckpoint",
    trusted: list[str],
    saved: "Checkpoint | None",
    arguments_path: Path | None,
    as_json: bool,
) -> None:
    """Print what the file proves, or raise `Broken`."""
    from genie_mesh.app.cli.audit_account import account_of
    from genie_mesh.governance.approvals.approved_calls import verify_shown
    from genie_mesh.governance.audit.tree_format import Evidence
    from genie_mesh.governance.audit.verifier import head_of, verify_checkpoint, verify_evidence

    if isinstance(proof, Evidence):
        verify_evidence(proof, trusted, saved)
        verify_shown(proof)
        entries, account = len(proof.entries), list(account_of(proof))
        summary = f"{entries:,} entries verified."
        if arguments_path:
            account.append(_match_arguments(proof, arguments_path))
    else:
        verify_checkpoint(proof, trusted, saved)
        entries, account, summary = 0, [], f"The checkpoint at entry {proof.head.seq} is signed."
    if saved:
        account.append(f"The log extends the saved checkpoint at entry {head_of(saved).seq}.")
    print_result(
        {"ok": True, "entries": entries, "first_bad_seq": None, "reason": None, "account": account},
        "\n".join([f"OK: {summary}", *account]),
        as_json,
    )


def _match_arguments(evidence: "Evidence", path: Path) -> str:
    from genie_mesh.core.files.text import read_text
    from genie_mesh.governance.approvals.approved_calls import entries_binding
    from genie_mesh.governance.audit.chain import Broken

    if not evidence.approved:
        raise WrongUse("The evidence has no approved arguments, so it has no salt to check --arguments with.")
    try:
        arguments = msgspec.json.decode(read_text(path))
    except (msgspec.DecodeError, RecursionError) as error:
        raise WrongUse(f"{path} is not JSON: {error}.") from None
    if not (entries := entries_binding(evidence, arguments)):
        raise Broken(None, f"The evidence is intact, but no approved call in it had the arguments in {path}.")
    return f"The given arguments are exactly those of these entries: {', '.join(map(str, entries))}."


_extends_option = click.option(
    "--extends", "saved_path", type=_FILE, help="Add a proof that the log extends this saved checkpoint."
)


@audit.command()
@click.option(
    "--output",
    "-o",
    default="-",
    type=click.Path(dir_okay=False),
    help="Write to this file instead of standard output.",
)
@click.option("--run", "run_id", help="Export only the evidence of the run with this id. It needs the audit key.")
@click.option("--team", help="The run's team, if several teams have a run with that id.")
@_extends_option
@with_data_directory
def export(
    directory: DataDirectory, output: str, run_id: str | None, team: str | None, saved_path: Path | None
) -> None:
    """Export the audit log, or one run's evidence, as JSON Lines.

    The public key is all that is needed to verify the export.
    """
    from genie_mesh.governance.audit.export_file import export_chunks
    from genie_mesh.governance.audit.snapshot import snapshot

    if run_id is not None:
        with _prover(directory) as prover:
            team = _only_team(prover.teams_of(run_id)) if team is None else team
            evidence = prover.evidence(run_id, team, _approved(directory, run_id, team), _seq_of(saved_path))
        with click.open_file(output, "wb") as file:
            file.writelines(export_chunks(evidence.lines()))
        return
    if team is not None or saved_path:
        raise WrongUse("--team and --extends need --run.")
    with (
        _progress("Exporting", wanted=output != "-" or not sys.stdout.isatty()) as progress,
        snapshot(directory.location(), directory.path, progress) as stored,
        click.open_file(output, "wb") as file,
    ):
        file.writelines(export_chunks(stored.items()))


def _only_team(teams: set[str]) -> str:
    if len(teams) > 1:
        listed = ", ".join(sorted(team or '"" (no team)' for team in teams))
        raise WrongUse(escaped(f"That run id exists in several teams: {listed}. Name one with --team."))
    return min(teams, default="")


def _approved(directory: DataDirectory, run_id: str, team: str) -> list["ApprovedArguments"]:
    from sqlalchemy import inspect

    from genie_mesh.core.storage.connecting import connected
    from genie_mesh.core.teams import in_team
    from genie_mesh.governance.approvals.approved_calls import approved_calls, as_evidence, read_approved_calls

    with connected(directory.location()) as connection, in_team(team):
        # Earlier releases kept none.
        if not inspect(connection).has_table(approved_calls.name):
            return []
        return as_evidence(read_approved_calls(connection, run_id, directory.keys()))


@audit.command()
@click.option("--tree", "with_tree", is_flag=True, help="Add the Merkle tree's signed root. It needs the audit key.")
@_extends_option
@json_option
@with_data_directory
def checkpoint(directory: DataDirectory, with_tree: bool, saved_path: Path | None, as_json: bool) -> None:
    """Print a checkpoint, which is the signed head of the audit log.

    The output is always JSON. Store it where the server's owner cannot change it. `--extends` implies `--tree`.
    """
    from genie_mesh.governance.audit.format import Damaged
    from genie_mesh.governance.audit.snapshot import snapshot

    if with_tree or saved_path:
        with _prover(directory) as prover:
            print_json(prover.checkpoint(_seq_of(saved_path)))
        return
    with snapshot(directory.location(), directory.path) as stored:
        head = stored.head()
    if isinstance(head, Damaged):
        raise click.ClickException(head.reason)
    print_json(head)


def _seq_of(checkpoint_path: Path | None) -> int | None:
    from genie_mesh.governance.audit.verifier import head_of, read_checkpoint

    return head_of(read_checkpoint(checkpoint_path)).seq if checkpoint_path else None


@contextmanager
def _prover(directory: DataDirectory) -> Iterator["Prover"]:
    from genie_mesh.governance.audit.chain import Broken
    from genie_mesh.governance.audit.key_files import KEY_VARIABLE, AuditFiles
    from genie_mesh.governance.audit.prover import REFUSAL, Prover
    from genie_mesh.governance.audit.snapshot import snapshot

    files = AuditFiles(directory.path)
    with snapshot(directory.location(), directory.path) as stored:
        if not any(signers := [files.signer(), files.next_signer()]):
            raise WrongUse(f"This signs a statement, so it needs {directory.path / 'audit.key'} or {KEY_VARIABLE}.")
        try:
            yield Prover(stored, signers, time.time())
        except Broken as fault:
            raise click.ClickException(f"{REFUSAL} {fault.reason}") from None


@audit.command("public-key")
@click.option("--first", is_flag=True, help="Print the log's first key, which also verifies its oldest exports.")
@json_option
@with_data_directory
def public_key(directory: DataDirectory, first: bool, as_json: bool) -> None:
    """Print the public key that verifies the audit log, in PEM format."""
    from genie_mesh.governance.audit.key_files import public_pem

    pem = public_pem(_own_keys(directory)[0 if first else -1])
    if as_json:
        print_json({"public_key": pem})
    else:
        click.echo(pem, nl=False)


def _own_key(directory: DataDirectory) -> str:
    from genie_mesh.core.errors import InvalidInput
    from genie_mesh.governance.audit.key_files import AuditFiles

    if not (directory.database_url or directory.database_path.is_file()):
        raise InvalidInput(f"{directory.database_path} does not exist. Check --data-dir.")
    return AuditFiles(directory.path).own_key()


def _own_keys(directory: DataDirectory) -> list[str]:
    from genie_mesh.governance.audit.snapshot import snapshot

    key = _own_key(directory)
    with snapshot(directory.location(), directory.path) as stored:
        return stored.keys(key)


@contextmanager
def _progress(label: str, *, wanted: bool = True) -> Iterator[Callable[[float], None] | None]:
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1)
        yield lambda done: bar.update(task, completed=done)
