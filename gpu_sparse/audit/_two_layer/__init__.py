"""The audit's signals that aim at buckets and their messages."""
