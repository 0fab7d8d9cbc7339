"""Small tools that know nothing of sketches."""
