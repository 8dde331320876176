"""Ways to solve one block, a file each. `linalg.strategy` chooses among them."""
