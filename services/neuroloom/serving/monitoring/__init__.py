"""What the metrics say about calls, runs and the labs that use the server."""
