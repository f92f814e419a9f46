"""`genie dataset`."""

import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
import msgspec

from genie_mesh.app.cli.options import json_option, print_json, print_result, print_table
from genie_mesh.app.cli.remote import Remote, with_remote
from genie_mesh.core.escaping import escaped


@click.group()
def dataset() -> None:
    """Manage the datasets of a running server."""


@dataset.command()
@click.argument("name")
@click.option("--run", "run_id", help="Make the item from this run, which needs `capture: full`.")
@click.option("--input", "text", help="Make the item from this question.")
@click.option("--contains", multiple=True, help="Expect this text in the answer. The option can be repeated.")
@click.option("--omits", multiple=True, help="Expect an answer without this text. The option can be repeated.")
@click.option("--tool", help="Expect a call of this tool.")
@json_option
@with_remote("operator")
def add(remote: Remote, name: str, run_id: str | None, text: str | None, as_json: bool, **expected: Any) -> None:
    """Add one item to the dataset NAME. The first item makes the dataset."""
    if (run_id is None) == (text is None):
        raise click.UsageError("Give either --run or --input.")
    item = remote.call("POST", _path(name, "items"), {"run_id": run_id, "input": text, "expected": expected})
    print_result(item, f"Added the item {item['id']} to {name}.", as_json)


@dataset.command("import")
@click.argument("name")
@click.argument("file", type=click.Path(path_type=Path))
@with_remote("operator")
def import_items(remote: Remote, name: str, file: Path) -> None:
    """Add the rows of a JSON Lines or CSV file to the dataset NAME. If one row is bad, none is added."""
    from genie_mesh.eval.datasets.item_files import read_items

    read = read_items(file)
    if read.ignored:
        click.echo(escaped(f"Warning: these columns are ignored: {', '.join(read.ignored[:20])}."), err=True)
    added = remote.call("POST", _path(name, "import"), {"items": msgspec.to_builtins(read.drafts)})["added"]
    click.echo(escaped(f"Added {added:,} {'item' if added == 1 else 'items'} to {name}."))


@dataset.command()
@click.argument("name")
@click.option(
    "--format",
    "form",
    type=click.Choice(["jsonl", "csv"]),
    default="jsonl",
    show_default=True,
    help="Print the items in this format.",
)
@with_remote("auditor")
def export(remote: Remote, name: str, form: str) -> None:
    """Print the items of the dataset NAME, in a form that `import` reads back."""
    from genie_mesh.eval.datasets.item_files import write_csv, write_json_lines
    from genie_mesh.eval.datasets.items import Item

    items = (msgspec.convert(each, Item) for each in _all(remote, _path(name, "items")))
    out = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-8", newline="")
    try:
        (write_csv if form == "csv" else write_json_lines)(items, out)
    finally:
        out.detach()


@dataset.command("list")
@json_option
@with_remote("auditor")
def list_datasets(remote: Remote, as_json: bool) -> None:
    """List the datasets."""
    found = [*_all(remote, "/v1/datasets")]
    if as_json:
        print_json({"items": found, "next": None})
    elif not found:
        click.echo("There are no datasets.")
    else:
        rows = ([it["name"], it["items"], it["team"], it["last_added_at"][:16].replace("T", " ")] for it in found)
        print_table(("NAME", "ITEMS", "TEAM", "LAST ADDED (UTC)"), rows)


def _path(name: str, end: str) -> str:
    return f"/v1/datasets/{quote(name, safe='')}/{end}"


def _all(remote: Remote, path: str) -> Iterator[Any]:
    after = None
    while True:
        page = remote.call("GET", path, limit=200, after=after)
        yield from page["items"]
        if not (after := page["next"]):
            return
