"""The run folder and users' files."""
