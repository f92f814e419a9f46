import genie_mesh.app.bootstrap.services  # noqa: F401 - registers every table
from genie_mesh.core.storage.database import metadata


def test_every_sealed_column_names_the_column_that_holds_its_label():
    """Without the label, a rotation of the secret key could not encrypt the column again."""
    sealed = [table for table in metadata.sorted_tables if "sealed" in table.c]
    assert sealed
    assert [table.name for table in sealed if table.info.get("sealed_with", "") not in table.c] == []
    assert [table.name for table in sealed if not table.primary_key] == []
