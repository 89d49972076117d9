"""Where runs are made: here, in local workers or on a cluster."""
