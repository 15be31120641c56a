"""The filters. Each is one file, behind the interface in `base`."""
