"""One series with its model and settings, standardised once."""
