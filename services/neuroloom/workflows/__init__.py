"""Jobs that span several services: the demo, training and export."""
