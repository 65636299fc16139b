"""From the source to the link: reading blocks, and choosing which goes next."""
