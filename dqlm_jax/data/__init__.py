"""Turn what users pass into arrays on a regular calendar."""
