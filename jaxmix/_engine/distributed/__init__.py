"""The processes of a `jax.distributed` job."""
