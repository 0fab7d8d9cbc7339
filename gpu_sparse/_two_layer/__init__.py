"""The paper's family of Φ: keys hash to buckets, and buckets to cells that spell their messages."""
