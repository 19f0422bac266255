"""What a threshold needs to know before any filter runs: which changes are climate, and how weather persists."""
