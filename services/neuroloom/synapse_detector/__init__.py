"""From the image and segments to directed synapses."""
