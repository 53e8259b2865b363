"""The terms of a model's equations, and which of them are flows from one state to another."""
