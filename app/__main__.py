"""`python -m genie_mesh.app` is `genie`."""

from genie_mesh.app.launch import main

main()
