"""Regions, alerts and their events, and the labels of a fleet's members.

`watch` is what a tracker calls. It reads the rules with `geojson` and `conditions`, and keeps each
member's alerts in `switchboard`.
"""
