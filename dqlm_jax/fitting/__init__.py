"""`dq.fit`, and the doors that every other way of fitting uses: `prepare`, `start`, `tune` and `solve`."""
