"""The files that a bag is stored in, whether its recorder closed them or was cut off."""
