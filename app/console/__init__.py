"""The web console. Pages only read; every change goes through the API, with its roles."""
