"""A scenario's keys and values: their spellings, types and limits."""
