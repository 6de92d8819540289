"""Mean shear of a catalogue, with errors, overall and in groups."""
