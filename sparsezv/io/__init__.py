"""Reading and writing models, and the syntax of properties."""
