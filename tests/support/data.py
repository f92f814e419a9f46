"""The public data sets, which are not part of the project."""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("GENIE_TEST_DATA", Path(__file__).parents[3] / "shared/data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="set GENIE_TEST_DATA to the folder of the public data sets")
