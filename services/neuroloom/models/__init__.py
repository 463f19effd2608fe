"""Networks, model files, inference and training."""
