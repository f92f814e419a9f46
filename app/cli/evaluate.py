"""`genie eval`."""

from pathlib import Path

import click

from genie_mesh.app.cli.options import json_option, print_json, with_data_directory
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.core.escaping import escaped

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.group("eval")
def evaluate() -> None:
    """Test your agents against cases with known outcomes."""


@evaluate.command()
@click.argument("file", metavar="SUITE", type=_FILE)
@click.option(
    "--junit", type=_FILE, default="junit.xml", show_default=True, help="Write the JUnit XML report to this file."
)
@click.option("--record", is_flag=True, help="Call the real models and replace the suite's recorded replies.")
@json_option
@with_data_directory
def run(directory: DataDirectory, file: Path, junit: Path, record: bool, as_json: bool) -> None:
    """Run the test cases in the file SUITE.

    The cases run in this process, with a temporary data directory. The exit code is 1 if a case fails.
    """
    from genie_mesh.app.testing.junit import JunitCase, junit_xml
    from genie_mesh.app.testing.local import LocalMesh
    from genie_mesh.app.testing.suite import Suite, run_case
    from genie_mesh.core.files.yaml_file import load_yaml

    suite = load_yaml(file, Suite)
    config = file.parent / suite.config if suite.config else directory.present_config
    with LocalMesh(config, cassette=file.parent / suite.cassette if suite.cassette else None, record=record) as mesh:
        outcomes = [run_case(mesh, case) for case in suite.cases]
    junit.write_bytes(junit_xml(file.stem, [JunitCase(each.name, each.failures, each.seconds) for each in outcomes]))
    failed = [outcome for outcome in outcomes if outcome.failures]
    if as_json:
        print_json({"passed": len(outcomes) - len(failed), "failed": len(failed), "cases": outcomes})
    else:
        for outcome in failed:
            click.echo(escaped("\n  ".join([f"FAILED {outcome.name}", *outcome.failures])))
        click.echo(f"{len(outcomes) - len(failed)} of {len(outcomes)} cases passed.")
    if failed:
        raise SystemExit(1)
