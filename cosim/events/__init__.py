"""The clock, timers and packets. Nothing else touches SimPy's private parts."""
