"""From users' files and arrays to rows."""
