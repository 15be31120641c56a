"""When alerts turn on and off."""
