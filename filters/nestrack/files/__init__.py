"""Read files as people have them: recordings in several formats, and models in JSON or YAML.

text -> tables, jsonl, gpx, nmea or parquet -> records -> columns, numbers and times -> rows
"""

from nestrack.files.base import FileError, ReadOptions
from nestrack.files.documents import read_document
from nestrack.files.reader import read_rows

__all__ = ["FileError", "ReadOptions", "read_document", "read_rows"]
