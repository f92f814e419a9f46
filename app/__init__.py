"""HTTP routes, the command line, settings, and the one place that wires it all."""
