"""Finds credentials by their own format, or by a name and a value that fit each other."""

from genie_mesh.governance.checks.content.secrets.finder import TRIGGER, find, is_secret_name, open_spans

__all__ = ["TRIGGER", "find", "is_secret_name", "open_spans"]
