"""What deserves a warning, before a run and after it."""
