"""The `brax` back end: the velocity tasks on the device, through Brax and MJX."""
