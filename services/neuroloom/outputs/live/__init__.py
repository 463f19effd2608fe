"""Tables in the state after any edit, without waiting for the edits to be applied."""
