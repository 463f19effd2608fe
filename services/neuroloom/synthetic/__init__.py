"""Generated tissue with known answers."""
