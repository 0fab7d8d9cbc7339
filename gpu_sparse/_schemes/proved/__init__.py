"""`proved`: tables with a cipher each, sized and decoded as the theorem of docs/proof.md says."""
