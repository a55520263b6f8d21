"""All that inspects or rewrites TensorFlow's operations."""
