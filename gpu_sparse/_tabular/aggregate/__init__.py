"""Totals by key, exact or sketched, and what can be concluded from them."""
