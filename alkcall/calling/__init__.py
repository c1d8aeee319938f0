"""Making calls: over one link, and over whichever of several is up. It runs on any `Runtime`."""
