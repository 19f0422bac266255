"""Components and their sum, and how they compile to a `StateSpace`."""
