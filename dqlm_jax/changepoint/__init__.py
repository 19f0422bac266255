"""Product partition models: the classical one, and the DGLM via PPM of Almeida (2016)."""
