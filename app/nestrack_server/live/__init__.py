"""Running sessions. A row travels socket → queue → tracker → journal → reply, and never back."""
