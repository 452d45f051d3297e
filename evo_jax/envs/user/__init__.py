"""Users' own environments: recognised, checked and adapted."""
