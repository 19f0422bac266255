"""The stages by which a file becomes a table: text, grid, header, types and time. Each logs what it decided."""
