"""What the paper claims, how each claim is judged, and the pages that report it."""
