"""From input files to a catalogue: bins, the order iteration, chunks and workers."""
