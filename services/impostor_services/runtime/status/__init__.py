"""What a running process says of itself to a person: the status page, and `impostor status`."""
