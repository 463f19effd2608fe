"""The gRPC services on Ray Serve."""
