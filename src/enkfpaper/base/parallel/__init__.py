"""Run many calls side by side, and other programs so that none outlives its caller."""
