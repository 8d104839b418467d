"""ES-MDA for any function from parameters to predictions, with no state and no time."""
