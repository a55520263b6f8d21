"""How the kernel learns during warm-up."""
