"""The API's messages, its error documents and its descriptions."""
