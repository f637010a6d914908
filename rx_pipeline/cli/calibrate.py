def calibrate() -> None:
    pass
