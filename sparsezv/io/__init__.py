"""Readers and writers. `formats` chooses among them."""
