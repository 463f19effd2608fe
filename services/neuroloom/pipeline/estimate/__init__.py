"""What a run would store, ask of a bucket, compute and cost, before it is made."""
