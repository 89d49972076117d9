"""Opening files, and the notations that every reader shares."""
