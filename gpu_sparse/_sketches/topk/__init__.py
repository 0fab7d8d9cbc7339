"""What stands behind `TopK`: a ledger of exact counts, and a sketch of what the ledger lets go."""
