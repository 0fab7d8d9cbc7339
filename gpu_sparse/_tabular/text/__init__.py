"""Tables written as text: their encoding, layout, records and doubtful rows."""
