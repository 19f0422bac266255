"""The West-Harrison family: normal and exponential-family laws, monitoring and multi-process models."""
