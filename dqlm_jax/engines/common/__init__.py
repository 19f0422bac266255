"""What an engine is and what it gives, and what several have in common."""
