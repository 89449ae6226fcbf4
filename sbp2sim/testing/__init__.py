"""Testing a driver against a catalogue of devices and faults."""
