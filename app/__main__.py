"""`python -m genie_mesh.app` is `genie`."""

from genie_mesh.app.cli import main

main(prog_name="genie")
