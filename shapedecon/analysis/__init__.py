"""What is made from a catalogue: mean shears, profiles, maps and reports."""
