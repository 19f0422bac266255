"""The observation laws, one file each. `registry` lists them."""
