"""The cores, devices and hosts that a run is on, and their memory."""
