"""The family of `lean`: one hash layer, whose cells each spell a whole word."""
