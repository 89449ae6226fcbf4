"""Ways for drivers outside Python to join the bus."""
