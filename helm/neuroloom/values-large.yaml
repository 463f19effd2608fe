# Lay this over values.yaml for runs near the size of docs/scale.md.
services:
  # A task of merging holds up to 8.6 GiB of arrays, and its process about twice as much.
  agglomerator: {maxReplicas: 8, memoryGib: 18}
  # Whole cells are joined in one task, and DuckDB takes up to half of a replica's memory.
  morphology: {memoryGib: 7}
  classifier: {memoryGib: 7}
  connectome: {memoryGib: 11}
