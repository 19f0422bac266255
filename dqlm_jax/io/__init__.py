"""Files: tables as people save them, atomic writes, and the NetCDF container of a saved fit."""
