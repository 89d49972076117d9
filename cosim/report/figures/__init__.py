"""The figures of a study and of a run."""
