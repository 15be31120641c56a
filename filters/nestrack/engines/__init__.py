"""What a tracker does with a row once it is known to be new: one engine per kind of session."""
