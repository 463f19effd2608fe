"""`neuroloom edit NEW replay OLD`: carries edits over to a new segmentation of the same images."""
