"""Tuning for `target="threshold"`: from a problem's survey to jobs that any engine can fit."""
