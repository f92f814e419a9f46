"""Decides which paths and shell commands stay inside the folders that agents may work in.

Start with `reach.py`. It hands a shell call to `shell_tools.py`, then `shell_commands.py` follows each command, and
`programs.py` knows the programs that are allowed.
"""
