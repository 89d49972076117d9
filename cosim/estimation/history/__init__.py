"""The past that a replay goes back over, and the shortcuts across it."""
