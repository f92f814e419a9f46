"""What every route shares: tracing, sign-in, limits and errors."""
