"""What several methods share about a unit's noise: summaries of its buckets, its traits and its variance."""
