"""The distributions of groups within groups."""
