"""`lean`: one hash layer, in which each cell's signs encode a whole key."""
