"""From input files to a catalogue."""
