"""The stored formats: checkpoints and saved learning."""
