"""From a reader's columns to keys and weights: filters, times, numbers and networks."""
