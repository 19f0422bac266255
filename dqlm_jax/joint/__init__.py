"""Related series fitted together, on the core's vector observations: hierarchies and spatial fields."""
