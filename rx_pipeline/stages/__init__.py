"""The signal processing: arrays in, arrays out; no sockets, files or clocks. Delays are in samples."""
