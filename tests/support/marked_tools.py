"""Tools for the bus, one of which returns a marker."""


def read():
    return "It says zebra7marker here."


def send(to: str):
    return "sent"
