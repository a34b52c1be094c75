"""Convolution by a distributed FFT."""
