"""Recovery from two layers: heavy buckets, their messages, clusters of them, and keys."""
