"""From synapses to connections."""
