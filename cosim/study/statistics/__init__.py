"""What the replications allow one to say."""
