"""Choosing what a model leaves open: by gradient, and by a first look at the data."""
