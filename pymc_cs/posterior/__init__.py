"""The posterior object that users hold, and its conversions."""
