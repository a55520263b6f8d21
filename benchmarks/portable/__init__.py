"""The kernel's compiled programs, run where there is JAX and no TensorFlow, as on many machines with a GPU."""
