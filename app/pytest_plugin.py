"""The pytest plugin. It loads with every pytest run, so it imports the product only when its fixture is used."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from genie_mesh.app.testing import LocalMesh


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--genie-record", action="store_true", help="Call the real models and rewrite the cassettes.")


@pytest.fixture
def genie_mesh(request: pytest.FixtureRequest) -> Iterator[Callable[..., "LocalMesh"]]:
    """`genie_mesh(config, cassette=...)` starts a mesh that stops when the test ends."""
    from genie_mesh.app.testing import LocalMesh

    with ExitStack() as stack:

        def start(
            config: str | Path | dict[str, Any] | None = None, *, cassette: str | Path | None = None
        ) -> LocalMesh:
            record = bool(request.config.getoption("--genie-record"))
            return stack.enter_context(LocalMesh(config, cassette=cassette, record=record))

        yield start
