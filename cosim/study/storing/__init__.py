"""A study's folder, and its tables as files."""
