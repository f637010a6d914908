"""What is written for people: files, plots and warnings."""
