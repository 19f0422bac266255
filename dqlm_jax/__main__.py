from dqlm_jax.cli import start

if __name__ == "__main__":
    start()
