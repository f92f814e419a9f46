"""What needs a person, and how they hear of it."""
