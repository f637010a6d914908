"""Setting a site up: planning and calibration."""
