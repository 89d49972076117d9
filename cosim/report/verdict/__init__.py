"""The ranking in words: one line on what to use and what it gains, and then a few points."""
