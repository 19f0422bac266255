"""Between the front door and the engines: settings, the standardised problem, and one adapter a method."""
