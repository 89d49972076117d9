"""The ranking in words."""
