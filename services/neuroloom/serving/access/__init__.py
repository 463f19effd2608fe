"""What a request may do: tokens, roles, roots, the owners of runs, and limits."""
