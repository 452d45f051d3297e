"""How settings are declared and parsed, and those that several algorithms share."""
