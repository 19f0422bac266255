"""Errors, devices, progress and small numerical tools that every layer uses."""
