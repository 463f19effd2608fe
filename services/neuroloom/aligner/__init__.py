"""From a user's sections to the run's aligned image."""
