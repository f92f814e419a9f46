"""Programs that some tests need."""

import os
import shutil
import socket
import time

import pytest


def program(name):
    """Its path. Where it is missing the test is skipped, except under CI."""
    if path := shutil.which(name):
        return path
    return missing(f"{name} is not installed")


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def wait_for_port(port):
    for _ in range(500):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise AssertionError(f"nothing listens on port {port}")
