"""What a log that has been read shows of its choices: its scans, and the stations that it passed over."""
