"""The server's own API routes, and what every route shares: tracing, roles, limits and errors."""
