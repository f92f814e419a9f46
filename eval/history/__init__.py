"""A small durable record of each run, and of each of its hops."""
