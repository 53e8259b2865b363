"""Simulate and optimally control compartmental epidemic models over large designs."""
