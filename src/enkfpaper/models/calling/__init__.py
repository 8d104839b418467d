"""Call a user's function of one state for every member: in turn, compiled, or as declared."""
