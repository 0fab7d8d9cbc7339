"""The paper's Φ: keys hash to buckets, and buckets to cells that encode their messages.

Its schemes are `paper`, `expander`, `robust`, `compact` and `scan`.
"""
