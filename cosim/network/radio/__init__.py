"""What the radios that contend for the air have in common: backoff, carrier sense, received power and capture."""
