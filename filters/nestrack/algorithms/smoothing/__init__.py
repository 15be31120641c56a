"""Carry what later rows tell back to earlier ones, whichever filter ran."""
