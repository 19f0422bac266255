"""What a family is, and what several have in common."""
