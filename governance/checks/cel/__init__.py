"""Implements CEL as its specification defines it, on top of a library that departs from it in places."""
