"""The decoder, which derives logins, ORBs, data and status from packets alone."""
