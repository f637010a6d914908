"""Frames that all users send in step: their timing, demodulation, EP and the joint fit."""
