"""report.html and its charts, and the wording that the terminal shares with it."""
