"""The file format that checkpoints, saved learning and saved fits share."""
