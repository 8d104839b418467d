"""Maximum likelihood over some of a scenario's settings, before its run."""
