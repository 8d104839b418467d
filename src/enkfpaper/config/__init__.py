"""From YAML text to validated scenarios and sweeps."""
