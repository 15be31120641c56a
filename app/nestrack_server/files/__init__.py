"""Read files as people have them: recordings in several formats, and models in JSON or YAML.

text -> tables, jsonl, gpx or nmea -> records -> columns, numbers and times -> rows
"""

from nestrack_server.files.base import FileError, ReadOptions
from nestrack_server.files.documents import read_document
from nestrack_server.files.reader import read_rows

__all__ = ["FileError", "ReadOptions", "read_document", "read_rows"]
