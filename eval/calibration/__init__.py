"""Measures a judge against labels."""
